"""Tools."""

from ._timo import timo

__all__ = ["timo"]

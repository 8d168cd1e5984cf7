"""Preprocessing."""

from ._metacells import metacells

__all__ = ["metacells"]

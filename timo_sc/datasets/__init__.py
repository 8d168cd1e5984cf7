"""Example data."""

from ._mixture import mixture
from ._published import cardiac, hematopoiesis
from ._simulate import simulate

__all__ = ["cardiac", "hematopoiesis", "mixture", "simulate"]

"""Example data."""

from ._hematopoiesis import hematopoiesis
from ._mixture import mixture
from ._simulate import simulate

__all__ = ["hematopoiesis", "mixture", "simulate"]

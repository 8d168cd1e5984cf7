"""Cell transitions and growth from single-cell time courses, by optimal transport between metacells."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from ._warnings import ConvergenceWarning, InputWarning, ModelWarning, SamplingWarning, TimoWarning

if TYPE_CHECKING:
    from types import ModuleType

    from . import datasets, get, metrics, pl, pp, tl

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "InputWarning",
    "ModelWarning",
    "SamplingWarning",
    "TimoWarning",
    "datasets",
    "get",
    "metrics",
    "pl",
    "pp",
    "tl",
]


def __getattr__(name: str) -> ModuleType:
    # Namespaces load on first use, so that importing is quick and Dask workers load only the numerics.
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

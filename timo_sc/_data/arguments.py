"""Checks of plain arguments."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import numpy as np

from timo_sc._core.transport.cost import Scaling

from .messages import InputError, listing, warn

Seed: TypeAlias = int | np.random.Generator | None


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Accept a number above 0."""
    if not _is_number(value) or not float(value) > 0 or (math.isinf(value) and not infinite):
        raise InputError(f"`{name}` must be a positive number{' or inf' if infinite else ''}, not {value!r}.")
    return float(value)


def within(name: str, value: Any, low: float, high: float = math.inf, *, closed: bool = True) -> float:
    """Accept a finite number between two bounds."""
    if not _is_number(value) or not (low <= value <= high if closed else low < value < high) or math.isinf(value):
        span = (
            f"of at least {low:g}"
            if math.isinf(high)
            else f"{'' if closed else 'strictly '}between {low:g} and {high:g}"
        )
        raise InputError(f"`{name}` must be a number {span}, not {value!r}.")
    return float(value)


def count(name: str, value: object, least: int = 1) -> int:
    """Accept a whole number."""
    if not _is_number(value) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choice(name: str, value: object, options: Iterable[str | None]) -> None:
    """Accept one of a few names."""
    options = list(options)
    if not isinstance(value, str | None) or value not in options:
        raise InputError(f"`{name}` must be one of {listing(options)}, not {value!r}.")


def field_name(name: str, value: object) -> None:
    """Accept a name that h5ad and zarr can store a field under."""
    if not isinstance(value, str) or not value.strip(". ") or "/" in value or "\\" in value:
        raise InputError(f"`{name}` must be a non-empty string without slashes, not {value!r}.")
    if set(value) & set('<>:"|?*'):
        warn(f"`{name}={value!r}` cannot be a folder name on Windows, so it cannot be saved to zarr there.")


def jobs(n_jobs: object) -> None:
    """Accept what joblib takes as `n_jobs`."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"`n_jobs` must be None (all cores) or a whole number other than 0, not {n_jobs!r}.")


def seed(rng: Seed) -> int:
    """Turn `rng` into the one integer that all tasks derive their randomness from."""
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError):
        raise InputError(f"`rng` must be a non-negative integer or a numpy Generator, not {rng!r}.") from None


def several(value: Any) -> list[Any]:
    """Take one value or a collection of them as a list."""
    return list(value) if np.iterable(value) and not isinstance(value, str | bytes) else [value]


def some(name: str, value: Any) -> list[Any]:
    """Take one value or a collection of at least one."""
    if not (values := several(value)):
        raise InputError(f"`{name}` is empty. Give one value or several.")
    if not all(isinstance(value, Hashable) for value in values):
        raise InputError(f"`{name}` must be one value or a flat list of them, not {values!r}.")
    return list(dict.fromkeys(values))


def extra(name: str, module: str, needed_for: str) -> None:
    """Check that an optional dependency is installed."""
    if find_spec(module) is None:
        raise ImportError(f"{needed_for} needs the {module} package. Install timo_sc with its `{name}` extra.")


def scaling(value: Any) -> Scaling:
    """Accept what the cost can be divided by."""
    if value is None or (isinstance(value, str) and value in ("mean", "median")):
        return cast("Scaling", value)
    if not _is_number(value) or not 0 < value < math.inf:
        raise InputError(f"`scale_cost` must be 'mean', 'median', a positive number or None, not {value!r}.")
    return float(value)


def factor(name: str, value: Any) -> float:
    """Accept a number from 1 to infinity."""
    if not _is_number(value) or not value >= 1:
        raise InputError(f"`{name}` must be a number of at least 1, or inf, not {value!r}.")
    return float(value)


def switch(name: str, value: object) -> bool:
    """Accept True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)

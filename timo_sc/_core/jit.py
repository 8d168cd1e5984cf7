"""Compilation of hot loops.

A new user waits for every compiled function, so they are few and short: NumPy makes their arrays, and they call no
library function, each of which numba would have to compile too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile a loop that releases the GIL, cached on disk wherever numba finds a writable folder.

    Keep a sum of floats out of a loop that also writes to an array. Such a loop is vectorised only if its
    arrays happen to lie far enough apart, so the rounding would change from run to run.
    """
    fastmath = {"reassoc", "contract", "nsz"}
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _OptionalCache(function)  # as `cache=True` does, which takes no class
    return cast("F", dispatcher)


class _OptionalCache(FunctionCache):
    """numba's cache, except that a damaged file or a full disk costs only the time to compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index too, which may have resisted the flush
            super().save_overload(sig, data)

"""Refusing work that cannot fit in memory."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from .messages import InputError

_IF_UNKNOWN = 64e9  # as on Windows
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more memory than there is."""
    if n_bytes > (limit := installed()):
        raise InputError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, and the limit is {limit / 1e9:.1f} GB. {remedy}"
        )


def installed() -> float:
    """Give the bytes of memory of this machine, or of this container if it has less."""
    limits: list[float] = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_IF_UNKNOWN)

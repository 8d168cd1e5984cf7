"""What the package tells its user: errors, warnings and log lines."""

from __future__ import annotations

import inspect
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

from scanpy import logging, settings

from timo_sc._warnings import InputWarning, TimoWarning

_PACKAGE = Path(__file__).parent.parent


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class NotFoundError(InputError, KeyError):
    """A key, label or earlier result that is not there."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the message


def warn(message: str, category: type[TimoWarning] = InputWarning) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def note(message: str) -> None:
    """Log a choice made for the user, at scanpy's `info` level."""
    _log(f"    {message}")


def _log(line: str) -> None:
    # A character that the log's encoding lacks would cost the line, and print a traceback in its place.
    encoding = getattr(settings.logfile, "encoding", None) or "utf-8"
    logging.info(line.encode(encoding, "backslashreplace").decode(encoding))


class Step:
    """The opening and closing log lines of a public function."""

    def __init__(self, doing: str) -> None:
        self._start = time.perf_counter()
        _log(doing)

    def finished(self, added: str) -> None:
        """Log the time taken and the fields written."""
        note(f"finished in {time.perf_counter() - self._start:.1f} s; added {added}")


def listing(values: Iterable[object], most: int = 30) -> str:
    """Name values in a message, strings in quotes."""
    names = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + more

"""Running the job, and the exit status. Nothing heavy is imported until the options are read, so `--help` is quick."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from . import console, options

#: What `timeout`, a scheduler and a closed terminal send. Windows has no SIGHUP.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Stopped(KeyboardInterrupt):
    """A signal to stop, whose number is the argument."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    try:
        given = options.parse(sys.argv[1:] if argv is None else argv)
    except options.UsageError as error:
        console.say(f"error: {error} (see --help)", sys.stderr)
        raise SystemExit(2) from None
    try:
        from . import job

        with _stopping_cleanly(), console.showing_warnings() as warned:
            summary = job.run(given, warned)
    except (ValueError, OSError, ImportError) as error:
        console.say(f"error: {console.for_the_shell(error)}", sys.stderr)
        return 1
    except MemoryError:
        console.say("error: Out of memory. From Python, open the file with `backed='r'`.", sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        console.say("interrupted; nothing was written", sys.stderr)
        return 128 + (stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)  # the shell's convention
    console.say(summary, sys.stdout)
    return 0


@contextlib.contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat the signals to stop like Ctrl-C. By default they end Python at once, and leave half-written files."""

    def stop(number: int, _: object) -> None:
        raise _Stopped(number)

    # Only the main thread may set a handler, and one that is set already, as by `nohup`, must stay.
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in _STOP_SIGNALS if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)

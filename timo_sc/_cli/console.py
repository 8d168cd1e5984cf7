"""What the command says in the terminal."""

from __future__ import annotations

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from timo_sc import TimoWarning

from .options import FLAGS

#: Advice that is followed in another way on the command line than in Python.
_REWORDED = {
    r"Run `tm\.pp\.metacells` with a new `key_added`, and pass that as `metacell_key`": "Add `--new-metacells`",
    r"Run `tm\.pp\.metacells` again, with the arguments of this call( and `key_added=.+?`)?": "Add `--new-metacells`",
    r"`key_added=\S+ (would overwrite .+)\. Choose another, or rename": r"The result \1. Rename",
    r"`tm\.pp\.metacells`": "the command with `--new-metacells`",
    r"`tm\.tl\.(timo|bootstrap|sensitivity)`": "the command",
    r"`tm\.get\.diagnostics`": "the table that the command prints at its end",
}


def say(text: str, stream: TextIO) -> None:
    """Print, whatever the terminal's encoding and whatever the user's labels hold."""
    text = "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.replace("→", "->").encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream)


def for_the_shell(message: object) -> str:
    """Put a message on one line, with options in place of Python's functions and arguments."""
    text = " ".join(str(message).splitlines())
    for pattern, words in _REWORDED.items():
        text = re.sub(pattern, words, text)
    for name, flag in FLAGS.items():
        text = text.replace(f"with `{name}=None`", f"without `{flag}`")
        text = re.sub(rf"`{name}=?`", f"`{flag}`", text)
        text = re.sub(rf"`{name}=(?:'([\w:.-]+)'|([^`]+))`", rf"`{flag} \1\2`", text)
    return text


@contextlib.contextmanager
def showing_warnings() -> Iterator[list[str]]:
    """Print each warning once, on one line. Those about the data are also gathered, for the report."""
    shown: set[str] = set()
    about_the_data: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        text = for_the_shell(message)
        if text not in shown:
            shown.add(text)
            say(f"warning: {text}", sys.stderr)
            if issubclass(category, TimoWarning):
                about_the_data.append(text)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield about_the_data

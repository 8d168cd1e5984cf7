"""The command's options. Each is named after the Python argument that it sets."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import timo_sc as tm

_DEFAULT_REPLICATES = 500  # as in `tl.bootstrap`
#: argparse takes a name such as -2h for an option, so it is hidden behind a character that no argument can hold.
_SHIELD = "\0"
_NAME_WITH_MINUS = re.compile(r"-(?!-|h$|\d*\.?\d+$)")


class UsageError(Exception):
    """Options that cannot be read."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message.replace(_SHIELD, "").replace(repr(_SHIELD)[1:-1], ""))


def _text(word: str) -> str:
    return word.removeprefix(_SHIELD)


def _path(word: str) -> Path:
    return Path(_text(word))


def _scaling(word: str) -> str | float:
    try:
        return 1.0 if word == "None" else float(word)
    except ValueError:
        return _text(word)


def _key(about: str) -> dict[str, Any]:
    return {"type": _text, "metavar": "KEY", "help": about}


def _number(about: str, kind: type = float) -> dict[str, Any]:
    return {"type": kind, "metavar": "N", "help": about}


#: What to read: arguments of both `pp.metacells` and `tl.timo`.
COURSE: dict[str, dict[str, Any]] = {
    "time_key": _key("the obs column of time labels (default: the one with a usual name)"),
    "time_points": _key("the time labels to use, in order (default: all)") | {"nargs": "+", "metavar": "LABEL"},
    "groupby": _key("the obs column of cell types (default: populations found in the data)"),
    "use_rep": _key("the obsm key of the embedding; repeat it to join modalities (default: X_pca)")
    | {"action": "append"},
    "rep_weights": _number("the share of each modality (default: equal)") | {"nargs": "+"},
    "n_pcs": _number("use only this many dimensions of the embedding", int),
    "spatial_key": _key("the obsm key of positions in the tissue"),
}
#: The other arguments of `tl.timo`. Whatever one of its messages advises must be here.
MODEL: dict[str, dict[str, Any]] = {
    "model": {"choices": ["paper", "robust"], "help": "use robust to report growth (default: paper)"},
    "maturation": _number("0 if types outgrow each other, as under a drug, and do not mature into each other"),
    "clone_key": _key("the obs column of lineage barcodes, or the obsm key of their matrix"),
    "allowed": {"type": _path, "metavar": "CSV", "help": "the possible changes of type, in columns parent and child"},
    "lambda1": _number("the penalty on growth; inf allows none"),
    "lambda2": _number("the penalty on growth within a type"),
    "max_growth": _number("the most that a type's share may multiply in one interval"),
    "epsilon": _number("how widely the descendants of a metacell are spread"),
    "scale_cost": {"type": _scaling, "metavar": "HOW", "help": "divide distances by their mean, median or a number"},
    "max_iter": _number("the most solver steps for a pair of time points", int),
}
_METACELLS: dict[str, dict[str, Any]] = {
    "metacell_key": _key("the obs column of your own metacells (default: metacell, built if absent)"),
    "new_metacells": {"action": "store_true", "help": "build metacells in place of those that the data have"},
    "graining": _number("cells per metacell (implies --new-metacells)"),
}
_VERDICTS: dict[str, dict[str, Any]] = {
    "bootstrap": _number("give intervals and verdicts, from N replicates", int),
    "sample_key": _key(f"the obs column of embryos or donors, to resample whole (default N: {_DEFAULT_REPLICATES})"),
}
_GROUPS = {"the data": COURSE, "the model": MODEL, "metacells": _METACELLS, "verdicts": _VERDICTS}

#: The option for each Python argument.
FLAGS = {name: "--" + name.replace("_", "-") for group in _GROUPS.values() for name in group}
FLAGS["n_boot"] = FLAGS["bootstrap"]


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Read the command line. An option that was not given is None, which leaves it to the Python function."""
    parser = _Parser(
        prog="timo",
        usage="%(prog)s [DATA] --out FOLDER [options]",
        description="Estimate the transitions and the growth of cell types over a time course. Writes the result, its "
        "tables and figures, and report.html, which explains them. Most runs want --model robust --bootstrap 200.",
    )
    parser.add_argument(
        "data", nargs="?", type=_path, metavar="DATA", help="an h5ad or h5mu file, or a zarr store (default: simulated)"
    )
    parser.add_argument("--out", required=True, type=_path, metavar="FOLDER", help="where to write")
    parser.add_argument("--version", action="version", version=tm.__version__)
    for title, options in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name, settings in options.items():
            group.add_argument(FLAGS[name], **settings)

    given = parser.parse_args([_SHIELD + word if _NAME_WITH_MINUS.match(word) else word for word in words])
    given.words = list(words)
    given.new_metacells |= given.graining is not None
    if given.bootstrap is not None and given.bootstrap < 2:
        parser.error(f"--bootstrap needs at least 2 replicates, not {given.bootstrap}")
    if given.bootstrap is None and given.sample_key is not None:
        given.bootstrap = _DEFAULT_REPLICATES
    if given.use_rep is not None and len(given.use_rep) == 1:
        (given.use_rep,) = given.use_rep
    return given

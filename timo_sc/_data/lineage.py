"""Known lineage: which types may become which."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Mask

from . import arguments, obs
from .messages import InputError, NotFoundError, listing
from .storage import in_memory

Edges: TypeAlias = pd.DataFrame | Mapping[Any, Any] | Iterable[tuple[Any, Any]]


def read_allowed(edges: Edges, types: obs.Labels | None) -> Mask:
    """Mark which types (rows) may become which. Staying is always allowed, and so is anything for unlabelled cells."""
    if types is None:
        raise InputError("`allowed` names cell types, so it needs `groupby=`, the column of those types.")
    pairs = read_edges("allowed", edges)
    codes = {type_text(name): code for code, name in enumerate(types.names)}
    if unknown := sorted({name for pair in pairs for name in pair} - codes.keys()):
        raise NotFoundError(
            f"`allowed` names {listing(unknown)}, but obs[{types.key!r}] has only {listing(types.names, 100)}. "
            "Correct those names, or leave their pairs out."
        )
    allowed = np.eye(len(types.names), dtype=bool)
    for parent, child in pairs:
        allowed[codes[parent], codes[child]] = True
    if types.has_missing:
        allowed[-1] = allowed[:, -1] = True
    return allowed


def read_edges(argument: str, edges: Any) -> set[tuple[str, str]]:
    """Take pairs, a table of two columns or a mapping to children as a set of (parent, child) texts."""
    edges = in_memory(edges)
    if isinstance(edges, pd.DataFrame):
        edges = edges.iloc[:, :2].itertuples(index=False)
    elif isinstance(edges, Mapping) and not isinstance(edges, Set):  # a networkx graph's edges are both
        edges = edges.items()
    rows = [arguments.several(edge) for edge in arguments.several(edges)]
    if any(len(row) != 2 for row in rows):
        raise InputError(f"`{argument}` must be a list of pairs, or a table with two columns.")
    pairs = [pair for row in rows for pair in product(*map(arguments.several, row))]  # either may be a list
    return {(type_text(a), type_text(b)) for a, b in pairs if not (pd.isna(a) or pd.isna(b))}


def type_text(name: object) -> str:
    """Compare types as text. A missing value in a column turns its integers into floats."""
    return str(name).removesuffix(".0") if isinstance(name, float | np.floating) else str(name)

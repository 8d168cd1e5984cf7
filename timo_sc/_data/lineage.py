"""Known lineage: which types may become which."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Set
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Mask

from . import arguments, obs
from .messages import InputError, NotFoundError, listing, warn
from .obs import type_text
from .storage import in_memory

Edges: TypeAlias = pd.DataFrame | Mapping[Any, Any] | Iterable[tuple[Any, Any]]

_PARENT, _CHILD = "parent", "child"
_ROLES = {
    _PARENT: re.compile(
        r"(parent|source|ancestor|progenitor|precursor|predecessor|origin|mother)s?|from|src|start|earl(y|ier)|before|prev(ious)?"
    ),
    _CHILD: re.compile(
        r"(target|descend[ae]nt|successor|destination|daughter|fate)s?|child(ren)?|progeny|offspring|to|into|dst|dest|end"
        r"|later?|after|next"
    ),
}
_WEIGHTS = {
    "weight",
    "weights",
    "allowed",
    "possible",
    "edge",
    "value",
    "probability",
    "prob",
    "mass",
    "count",
    "score",
}
#: Columns in which a 0 forbids nothing, such as those of `get.transition_edges`.
_BESIDE_THE_POINT = {"time", "day", "stage", "depth", "level", "generation", "index", "se", "low", "high", "growth"}
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "x", "allowed"), "1")
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "", "forbidden"), "0")


def read_allowed(edges: Edges, types: obs.Labels | None) -> Mask:
    """Mark which types (rows) may become which. Staying is always allowed, and so is anything for unlabelled cells."""
    if types is None:
        raise InputError("`allowed` names cell types, so it needs `groupby=`, the column of those types.")
    codes = {type_text(name): code for code, name in enumerate(types.names)}
    pairs = read_edges("allowed", edges, codes.keys())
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


def read_edges(argument: str, edges: Any, types: Set[str]) -> set[tuple[str, str]]:
    """Read pairs, a mapping to children or any table as (parent, child) texts. `types` are those of the data."""
    edges = _loaded(edges)
    if isinstance(edges, Mapping) and set(map(_role, edges)) >= {_PARENT, _CHILD} and types.isdisjoint(edges):
        edges = pd.DataFrame(edges)  # a table, kept as its columns
    if isinstance(edges, pd.DataFrame):
        edges = _from_table(argument, edges, types)
    elif isinstance(edges, Mapping) and not isinstance(edges, Set):  # a networkx graph's edges are both
        edges = [(parent, _children(children)) for parent, children in edges.items()]
    rows = [[] if isinstance(edge, Set | Mapping) else arguments.several(edge) for edge in arguments.several(edges)]
    if any(len(row) != 2 for row in rows):
        raise InputError(f"`{argument}` must be a list of pairs, or a table with the columns 'parent' and 'child'.")
    pairs = [pair for row in rows for pair in product(*map(arguments.several, row))]  # either may be a list
    return {(type_text(a), type_text(b)) for a, b in pairs if not (pd.isna(a) or pd.isna(b))}


def read_layers(layers: Any, types: Set[str]) -> set[tuple[str, str]]:
    """Read a mapping or a table, with its columns in any order, as (type, layer) texts."""
    if isinstance(layers := _loaded(layers), pd.DataFrame):
        columns = sorted(_columns(layers), key=lambda column: -len(_named(column, types)))
        rest = sorted(columns[1:], key=lambda column: ("layer" not in _words(column.name), column.dtype.kind in "iuf"))
        layers = list(zip(*columns[:1], *rest[:1], strict=True))
    return read_edges("layers", layers, types)


def _loaded(edges: Any) -> Any:
    """Load what a lazy object keeps in `uns`, and take a labelled column or a record array as a table."""
    edges = in_memory(edges)
    if isinstance(edges, dict):
        return {key: in_memory(value) for key, value in edges.items()}
    if isinstance(edges, pd.Series) and not all(isinstance(edge, tuple) for edge in edges):
        return edges.to_frame(edges.name or "")
    return pd.DataFrame(edges) if isinstance(edges, np.ndarray) and edges.dtype.names else edges


def _children(children: Any) -> Any:
    """Leave out the children that a mapping gives a weight of 0."""
    if not isinstance(children, Mapping):
        return children
    return [child for child, weight in children.items() if not isinstance(weight, Real | np.bool_) or weight]


def _from_table(argument: str, table: pd.DataFrame, types: Set[str]) -> list[tuple[Any, ...]]:
    """Read a table of types × types, or one with a row for each pair."""
    if table.shape[1] > 2 and isinstance(table.columns[0], str) and table.columns[0] not in types:  # as from a file
        indexed = table.set_index(table.columns[0])
        table = indexed if _is_matrix(argument, indexed, types) else table
    if _is_matrix(argument, table, types):
        if _role(table.index.name) == _CHILD or _role(table.columns.name) == _PARENT:
            table = table.T
        return [(table.index[i], table.columns[j]) for i, j in np.argwhere(_positive(argument, table))]
    columns = _columns(table)
    if len(columns) < 2:
        return [()] * len(table)
    parents, children = _ends(argument, columns, types)
    kept = np.ones(len(table), bool)
    for column in columns:
        if column is parents or column is children or _words(column.name) & _BESIDE_THE_POINT:
            continue
        is_weight = _words(column.name) & _WEIGHTS or not _words(column.name)
        if is_weight and _is_numeric(column):
            kept &= _positive(argument, column)
        elif (_numbers(column.dropna()) == 0).any() and _is_numeric(column):
            raise InputError(
                f"Cannot tell whether a 0 or a no in the column {column.name!r} of `{argument}` forbids a pair. "
                "Name that column 'weight' if it does, or else drop it."
            )
    return list(zip(parents[kept], children[kept], strict=True))


def _is_matrix(argument: str, table: pd.DataFrame, types: Set[str]) -> bool:
    """Tell whether a table holds numbers, with types on both axes."""
    numeric = all(_is_numeric(column) for _, column in table.items())
    if not (numeric and _named(table.index, types) and _named(table.columns, types)):
        return False
    numbered = [str(position) for position in range(table.shape[1])]
    if list(map(str, table.columns)) != numbered or table.columns.name is not None:
        return True
    # pandas numbers the axes of a table of pairs just as clusters are numbered, so the values have to tell.
    if table.shape[1] < 3:
        return all(dtype.kind == "b" for dtype in table.dtypes)
    ends = _numbers(table)[:, :2]
    if table.shape[1] > 3 or (ends % 1).any() or ends.max() <= 1:
        return types >= set(numbered)
    if sorted(map(str, table.index)) == numbered:
        raise InputError(
            f"Cannot tell whether `{argument}` lists pairs or is a table of types × types. Name its columns 'parent', "
            "'child' and 'weight', or name its axes with `.rename_axis(index='parent', columns='child')`."
        )
    return False


def _columns(table: pd.DataFrame) -> list[pd.Series]:
    """List the columns, after the index if that is one of them, and without a file's row numbers."""
    columns = [
        column for name, column in table.items() if not str(name).startswith("Unnamed: ") or not _is_numeric(column)
    ]
    if len(columns) < 2 or any(map(_role, table.index.names)):
        columns = [pd.Series(table.index.get_level_values(i)) for i in range(table.index.nlevels)] + columns
    return columns


def _ends(argument: str, columns: list[pd.Series], types: Set[str]) -> tuple[pd.Series, pd.Series]:
    """Find the parents and the children among some columns: by their names, or else in that order."""
    columns = sorted(columns, key=lambda column: bool(_words(column.name) & (_BESIDE_THE_POINT | _WEIGHTS)))
    if len(with_types := [column for column in columns if _named(column.explode(), types)]) > 1:
        columns = with_types
    named = {_role(column.name): column for column in reversed(columns)}
    rest = (column for column in columns if column is not named.get(_PARENT) and column is not named.get(_CHILD))
    parents, children = (named[role] if role in named else next(rest) for role in (_PARENT, _CHILD))
    if set(named) == {None} and re.search(r"[^\W\d]", f"{parents.name or ''}{children.name or ''}"):
        warn(
            f"In `{argument}`, {parents.name!r} is read as the parents and {children.name!r} as their children. "
            "Name the columns 'parent' and 'child' to say which is which."
        )
    return parents, children


def _words(name: object) -> set[str]:
    return {word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(name or ""))}


def _role(name: object) -> str | None:
    roles = [role for role, pattern in _ROLES.items() if any(map(pattern.fullmatch, _words(name)))]
    return roles[0] if len(roles) == 1 else None


def _named(values: Iterable[Any], types: Set[str]) -> Set[str]:
    return types & set(map(type_text, values))


def _numbers(values: pd.Series | pd.DataFrame) -> np.ndarray:
    """Read numbers, or words for yes and no. What is missing counts as 0, and anything else is NaN."""
    texts = pd.Series(np.ravel(values.to_numpy(object))).map(lambda x: "0" if pd.isna(x) is True else str(x).casefold())
    return np.reshape(
        pd.to_numeric(texts.map(lambda text: _FLAGS.get(text, text)), errors="coerce").to_numpy(float), values.shape
    )


def _is_numeric(column: pd.Series) -> bool:
    return not np.isnan(_numbers(column)).any()


def _positive(argument: str, weights: pd.Series | pd.DataFrame) -> Mask:
    if ((values := _numbers(weights)) < 0).any():
        raise InputError(f"`{argument}` has negative weights. Give 0 to a pair that is forbidden, and 1 to the others.")
    return np.asarray(values > 0)

"""From a time column to ordered time points."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, Ints, members

from . import obs, time_grammar, time_order
from .messages import InputError, NotFoundError, listing, note, warn
from .storage import Data, Dataset
from .time_grammar import Period, normalised
from .time_order import in_time_order, locate
from .time_reading import UnorderedError

#: An earlier and a later time point, by their positions in the course.
Span: TypeAlias = tuple[int, int]

MAX_TIME_POINTS = 500  # more values than this are likely a pseudotime

_USUAL_NAME = re.compile(
    r"(dev|developmental|development|embryonic|collection)?(time|day|stage|hour|week|tp|hpf|dpf)s?(point|info|label)?s?"
)
_TIME_LIKE = re.compile(r"time|day|stage|hour|week|month|date|(^|[^a-z])(age|t|tp|hpf|dpf)($|[^a-z])")
_SPELT_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "nat", "none", "null"}
_R_MISSING = {-(2**31), "-2147483648", "-2147483648.0"}  # R's integer NA, as it reaches Python


@dataclass(frozen=True)
class Timeline:
    """The user's time labels in order, and the positions of the cells of each."""

    labels: list[Any]
    cells: list[Ints]

    def find(self, label: object, argument: str) -> int:
        """Look a time point up, however its label is typed."""
        position = locate(label, self.labels)
        if position is None:
            raise NotFoundError(f"`{argument}={label!r}` is not a time point. Choose from {listing(self.labels, 500)}.")
        return position

    def span(self, source: object, target: object) -> Span:
        """Look up an earlier and a later time point."""
        first, last = self.find(source, "source"), self.find(target, "target")
        if first >= last:
            raise InputError(
                f"`source={source!r}` must come before `target={target!r}` in {listing(self.labels, 500)}."
            )
        return first, last

    def span_or_pair(self, source: object, target: object) -> Span:
        """Look up two time points; or the consecutive pair that one starts or ends; or, with none, the first pair."""
        if source is not None and target is not None:
            return self.span(source, target)
        if source is None:
            first = 0 if target is None else self.find(target, "target") - 1
        else:
            first = self.find(source, "source")
        if not 0 <= first < len(self.labels) - 1:
            pairs = listing(map(self.pair_name, range(len(self.labels) - 1)), 500)
            raise InputError(
                f"`source={source!r}` and `target={target!r}` are not a consecutive pair. Choose from {pairs}."
            )
        return first, first + 1

    def pair_name(self, pair: int) -> str:
        """Name a consecutive pair in a message."""
        return f"{self.labels[pair]} → {self.labels[pair + 1]}"

    @property
    def unit(self) -> str | None:
        """The unit of `gaps`, such as "day" or "hour"; None if the labels state none."""
        return time_grammar.UNIT_NAMES.get(self._seconds_per_unit)

    def gaps(self) -> Floats:
        """Measure the time between consecutive points in `unit`; NaN where the labels do not tell, as stages do not."""
        periods = self._durations
        if not periods:
            return np.full(len(self.labels) - 1, np.nan)
        gaps = np.array([float(b.low + b.high) / 2 - float(a.low + a.high) / 2 for a, b in pairwise(periods)])
        same_phase = [(a.phase or 0) == (b.phase or 0) for a, b in pairwise(periods)]
        return np.where(np.isfinite(gaps) & (gaps > 0) & same_phase, gaps, np.nan)

    def days(self) -> Floats:
        """Measure the time between consecutive points in days; NaN where the labels state no unit."""
        return self.gaps() * (self._seconds_per_unit / time_grammar.DAY if self.unit else np.nan)

    @property
    def _durations(self) -> list[Period]:
        try:
            periods = time_order.read(self.labels).periods
        except UnorderedError:
            return []
        return [] if any(period.counts_stages for period in periods) else periods

    @property
    def _seconds_per_unit(self) -> int:
        return next((period.unit for period in self._durations if period.unit), 0)


def find_time_key(adata: Data) -> str:
    """Find the one column with a usual name for time. A MuData's own columns come before its modalities'."""
    columns = {name: place for name, place in Dataset.of(adata).columns.items() if isinstance(name, str)}
    usual = [name for name, (_, inner) in columns.items() if _is_usual(str(inner))]
    usual = [name for name in usual if not columns[name][0]] or usual
    if len({columns[name][1] for name in usual}) == 1:
        note(f"using obs[{usual[0]!r}] as time")
        return usual[0]
    candidates = usual or [name for name in columns if _TIME_LIKE.search(name.casefold())] or columns
    raise InputError(
        f"Cannot tell which column of `adata.obs` is time. Pass `time_key=`; candidates: {listing(candidates)}."
    )


def time_codes(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Split a time column into codes and labels. A label that stands for a missing value gets code -1."""
    codes, labels = obs.factorize(values)
    kept = [i for i, label in enumerate(labels) if not _is_missing(label)]
    return obs.recoded(codes, np.array(kept, int), len(labels)), [labels[i] for i in kept]


def read_timeline(adata: Data, key: str, time_points: Sequence[Any] | None) -> Timeline:
    """Order the time points of a column, or take those that the user lists."""
    values = obs.column(adata, key, "time_key")
    codes, labels = time_codes(values)
    if time_points is not None:
        order = _selected(key, labels, time_points)
        _check_spellings(key, labels, order)
        if time_order.against_numbers([labels[i] for i in order], trust_guesses=False):
            _warn_of_order(f"The order of `time_points` for obs[{key!r}]", [labels[i] for i in order], "")
    else:
        _check_count(key, len(labels), int(np.count_nonzero(codes >= 0)))
        order = list(range(len(labels)))
        _check_spellings(key, labels, order)
        if not getattr(values.dtype, "ordered", False):
            order = _inferred(key, labels)
        elif time_order.against_numbers(labels, trust_guesses=True):
            _warn_of_order(f"The order of the categories of obs[{key!r}]", labels, "; pass `time_points=` for another")
    if n_missing := np.count_nonzero(codes < 0):
        warn(f"{n_missing} cells have no time in obs[{key!r}]. They are left out, and their results are NaN.")
    note("time order: " + " < ".join(str(labels[i]) for i in order))
    cells = members(codes, len(labels))
    return Timeline([labels[i] for i in order], [cells[i] for i in order])


def storable(labels: list[Any]) -> list[Any]:
    """Give labels the form that they are saved in: numbers, or else their text."""
    return list(labels) if all(isinstance(label, int | float) for label in labels) else [str(label) for label in labels]


def _is_usual(column: str) -> bool:
    return _USUAL_NAME.fullmatch(re.sub(r"[\W_]", "", column.casefold())) is not None


def _is_missing(label: Any) -> bool:
    return label in _R_MISSING or (isinstance(label, str) and normalised(label) in _SPELT_MISSING)


def _warn_of_order(what: str, labels: list[Any], remedy: str) -> None:
    warn(f"{what}, {listing(labels)}, contradicts the numbers in them. It is used as it stands{remedy}.")


def _selected(key: str, labels: list[Any], time_points: Sequence[Any]) -> list[int]:
    if isinstance(time_points, str | set | frozenset) or not np.iterable(time_points):
        raise InputError(f"`time_points` must be a list of labels of obs[{key!r}] in time order, not {time_points!r}.")
    _check_count(key, len(time_points := list(time_points)), None)
    order = [locate(label, labels) for label in time_points]
    if absent := [label for label, position in zip(time_points, order, strict=True) if position is None]:
        present = listing(in_time_order(labels), 500)
        raise NotFoundError(f"`time_points` has {listing(absent)}, but obs[{key!r}] has only {present}.")
    if len(set(order)) < len(order):
        raise InputError(f"`time_points` lists a time point twice: {listing(time_points)}. List each once.")
    return [position for position in order if position is not None]


def _inferred(key: str, labels: list[Any]) -> list[int]:
    try:
        order = time_order.sort(labels)
    except UnorderedError as why:
        raise InputError(
            f"Cannot order the time points of obs[{key!r}]: {why}. Correct the labels, "
            f"or pass `time_points=` with those to use, in order, out of {listing(in_time_order(labels), 500)}."
        ) from None
    reading = time_order.read(labels)
    if reading.doubts:
        shown = " < ".join(_as_read(labels[i], reading.periods[i]) for i in order)
        warn(
            f"The times in obs[{key!r}] had to be guessed, since {'; and '.join(dict.fromkeys(reading.doubts))}. "
            f"They were read as {shown}. Correct the labels, or pass `time_points=` to state their order."
        )
    return order


def _as_read(label: Any, period: Period) -> str:
    """Show a label with the time that it was taken for."""
    amount = " to ".join(f"{float(end):.4g}" for end in dict.fromkeys([period.low, period.high]))
    unit = time_grammar.UNIT_NAMES.get(period.unit or 0)
    if unit:
        amount += f" {unit}" if amount == "1" else f" {unit}s"
    return f"{listing([label])} ({amount})" if isinstance(label, str) else str(label)


def _check_count(key: str, n_labels: int, n_cells: int | None) -> None:
    binning = "If it is a continuous pseudotime, bin it first, for example with `pandas.cut`"
    if n_labels > MAX_TIME_POINTS:
        raise InputError(
            f"obs[{key!r}] gives {n_labels:,} time points, above the limit of {MAX_TIME_POINTS}. "
            f"{binning}; or select some with `time_points=`."
        )
    if n_labels < 2:
        raise InputError(
            f"obs[{key!r}] gives {'only one time point' if n_labels else 'no time point'}, and transport needs "
            "at least two. Check `time_key` and `time_points`, or combine the samples with `anndata.concat`."
        )
    if n_cells is not None and n_labels > max(10, n_cells / 2):
        raise InputError(
            f"obs[{key!r}] has {n_labels} values for {n_cells} cells, too many for time points. "
            f"{binning}; or list the time points in `time_points=`."
        )


def _check_spellings(key: str, labels: list[Any], used: list[int]) -> None:
    """Refuse a label in use that has a twin differing only in case or spaces."""
    seen: dict[str, int] = {}
    in_use = set(used)
    for i, label in enumerate(labels):
        twin = seen.setdefault(normalised(str(label)).replace(" ", ""), i)
        if twin != i and in_use & {i, twin}:
            raise InputError(
                f"obs[{key!r}] has two spellings of one time, {labels[twin]!r} and {label!r}. "
                "Give those cells one label."
            )

"""Putting time labels of any type in order, and finding one however it is typed."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from . import time_reading
from .messages import listing
from .time_grammar import Period, normalised
from .time_reading import Reading, UnorderedError

#: What spreadsheets and statistics packages put for a missing number.
_CODES_FOR_MISSING = {-9999, -999, -99, 999, 9999}


def sort(labels: list[Any]) -> list[int]:
    """Give the positions of labels in time order."""
    periods = read(labels).periods
    order = time_reading.order(periods)
    for i, j in pairwise(order):
        a, b = periods[i], periods[j]
        if a.rank == b.rank:
            raise UnorderedError(f"{listing([labels[i], labels[j]])} are two spellings of one time")
        if a.phase == b.phase and b.high < a.high:
            raise UnorderedError(f"{listing([labels[j]])} lies inside {listing([labels[i]])}")
    return order


def in_time_order(labels: list[Any]) -> list[Any]:
    """Sort labels for a message: those that can be read by their times, and then the rest."""
    ordered = []
    for group, reading in _readable_groups(labels, trust_guesses=True):
        ordered += [group[i] for i in time_reading.order(reading.periods)]
    return ordered + [label for label in labels if label not in ordered]


def contradicts(new: list[Any], old: list[Any]) -> bool:
    """Tell whether new names for the time points of a course say that it runs in another order."""
    orders: list[list[int] | None] = []
    for labels in (new, old):
        try:
            orders.append(sort(labels))
        except UnorderedError:
            orders.append(None)
    if orders[0] is None:  # names without times can only contradict by trading places
        places = [locate(label, old) for label in new]
        return None not in places and places != list(range(len(old)))
    return orders[0] != (orders[1] or list(range(len(old))))


def locate(label: object, labels: list[Any]) -> int | None:
    """Find a label as it is, by its text, or by the time that it stands for."""
    text = str(label)
    for form in (str, lambda value: normalised(str(value))):
        if len(matches := [i for i, known in enumerate(labels) if form(known) == form(text)]) == 1:
            return matches[0]
    matches = [i for i, known in enumerate(labels) if _same_time(label, known)]
    return matches[0] if len(matches) == 1 else None


def _same_time(a: object, b: object) -> bool:
    try:
        first, second = read([a, b]).periods
    except UnorderedError:
        return False
    return first.rank == second.rank


def read(labels: list[Any]) -> Reading:
    """Read numbers, dates, durations or text as periods on one scale."""
    if not all(isinstance(label, Real) for label in labels):
        durations = (dt.timedelta, np.timedelta64)
        return time_reading.read([str(pd.Timedelta(x) if isinstance(x, durations) else x) for x in labels])
    if stray := [label for label in labels if not math.isfinite(label)]:
        raise UnorderedError(f"no time can be read from {listing(stray)}")
    if all(1900_01_01 <= label <= 2099_12_31 and label % 1 == 0 for label in labels):  # perhaps dates
        return Reading(time_reading.read([str(int(label)) for label in labels]).periods, [])
    # Floats that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time.
    values = [float(f"{label:.14g}") if isinstance(label, float) else label for label in labels]
    largest = max((abs(value) for value in values if value not in _CODES_FOR_MISSING), default=math.inf)
    codes = [value for value in values if value in _CODES_FOR_MISSING and abs(value) > 3 * largest]
    return Reading([Period(x, x) for x in values], [f"{code:g} may stand for a missing time" for code in codes])


def _readable_groups(labels: list[Any], *, trust_guesses: bool) -> list[tuple[list[Any], Reading]]:
    """Read the labels that hold a number: together if that works, or else in groups that are spelt alike."""

    def readable(groups: list[list[Any]]) -> list[tuple[list[Any], Reading]]:
        found = []
        for group in groups:
            with contextlib.suppress(UnorderedError):
                found.append((group, read(group)))
        return [(group, reading) for group, reading in found if trust_guesses or not reading.doubts]

    numbered = [label for label in labels if re.search(r"\d", str(label))]
    if not numbered:
        return []
    alike = defaultdict(list)
    for label in numbered:
        alike[re.sub(r"[\d.,]+", "0", normalised(str(label)))].append(label)
    return readable([numbered]) or readable(list(alike.values()))


def against_numbers(labels: list[Any], *, trust_guesses: bool) -> bool:
    """Tell whether some label comes after one that is later."""
    for _, reading in _readable_groups(labels, trust_guesses=trust_guesses):
        # Letters that are in doubt, as for early, middle and late, have no order of their own.
        ranks = [(replace(period, letter="") if reading.doubts else period).rank for period in reading.periods]
        if ranks != sorted(ranks):
            return True
    return False

"""Reading a set of time labels together, and knowing when that takes a guess.

Some marks mean different things in different hands: the hyphen of `D-2`, the `m` of `3m`. Each is
settled once for the whole set. Where the labels leave it open, the likelier meaning is taken and
the reading records a doubt.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from . import time_grammar
from .messages import listing
from .time_grammar import DAY, MINUTE, MINUTE_OR_MONTH, MONTH, SECOND, UNITS, WEEK, WORD, Period, normalised

_LAST_MOUSE_DAY = 21  # a mouse is born by then
_ORDINAL = re.compile(r"(?:(?<=1)st|(?<=2)nd|(?<=3)rd|(?<=[0-9])th)(?![^\W_])")
_FIRST_NUMBER = re.compile(r"(?P<before>[^0-9]*)(?P<whole>[0-9]+)(?:\.(?P<decimals>[0-9]+))?")
_FILE_NAME_DAY = re.compile(r"^(e ?[0-9]+)([_p])([0-9]+)")
_WHOLE_EMBRYONIC_DAY = re.compile(r"(?P<before>(?:[^0-9]*[ _-])?e[ _]?)(?P<digits>[0-9]{1,4})(?P<after>[^0-9]*)")
_COMPACT_DATE = re.compile(r"((?:19|20)[0-9]{2})(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])")
_COUNTDOWN_WORDS = re.compile(r"until|till|to|earlier|remaining|pre(?!p$|ss|gn|nat|cur)\w+|[ap]m|bce?|[km]ya")
_SAMPLE_WORDS = re.compile(r"rep|replicate|sample|batch|donor|patient|animal|well|lane|plate|library|cluster|gsm|srr")


class UnorderedError(Exception):
    """Labels that cannot be put in order. The message says why."""


@dataclass(frozen=True)
class Reading:
    """The period of each label, on one scale, and why another reading is plausible, if one is."""

    periods: list[Period]
    doubts: list[str]


def read(labels: list[str]) -> Reading:
    """Read all labels on one scale: their own unit if they share one, or else days."""
    texts = [normalised(label) for label in labels]
    if not any(re.search(r"[02-9]st\b", text) for text in texts):  # 21st beside 22st counts stages
        texts = [_ORDINAL.sub("", text) for text in texts]
    texts = [re.sub(r"(?<=[0-9]),(?=[0-9]{3}\.[0-9])", "", text) for text in texts]
    reading = _read_all(labels, [re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text) for text in texts])
    thousands = [re.sub(r"(?<![0-9])([1-9][0-9]{0,2}),([0-9]{3})(?![0-9])", r"\1\2", text) for text in texts]
    if thousands != texts and not any(re.search(r"[0-9],[0-9]", text) for text in thousands):
        doubt = "the comma may mark decimals or thousands"
        if order(reading.periods) != order(_read_all(labels, thousands).periods):
            raise UnorderedError(doubt)
        reading.doubts.append(doubt)
    return reading


def order(periods: list[Period]) -> list[int]:
    """Give the positions of periods from first to last."""
    return sorted(range(len(periods)), key=lambda i: periods[i].rank)


def _read_all(labels: list[str], texts: list[str]) -> Reading:
    doubts: list[str] = []
    if all(_COMPACT_DATE.fullmatch(text) for text in texts):
        dates = [_COMPACT_DATE.sub(r"\1-\2-\3", text) for text in texts]
        texts = dates if all(map(time_grammar.read, dates)) else texts
    for settle in (_settle_hyphens, _settle_leading_points, _settle_file_name_points, _settle_dropped_points):
        texts = settle(texts, doubts)
    if stray := [label for label, text in zip(labels, texts, strict=True) if time_grammar.read(text) is None]:
        texts = _without_shared_numbers(texts, doubts)
    periods = [period for period in _settle_letters(texts) if period is not None]
    if len(periods) < len(texts):
        raise UnorderedError(f"no time can be read from {listing(stray)}")
    doubts += [*_doubts_about_digits(texts), *_doubts_about_words(texts, periods), *_doubts_about_repeats(periods)]
    return Reading(_on_one_scale(periods, doubts), doubts)


def _settle_hyphens(texts: list[str], doubts: list[str]) -> list[str]:
    """Decide whether the hyphen of `day-2` joins or is a minus sign."""
    marked = [match for text in texts if (match := re.match(rf"[^0-9]*?({WORD})-([0-9.]*[0-9])", text))]
    if not marked:
        return texts
    others = [text for text in texts if text not in {match.string for match in marked}]
    after_initial = all(match[1] in ("d", "h", "t", "w") for match in marked)  # D-2 is the usual way to count back
    if any(not match[2].strip("0.") for match in marked):  # nobody writes minus zero
        joins, certain = True, True
    elif any(re.match(rf"[^0-9]*{WORD}[^0-9]*[0.]*[1-9]", text) for text in others):  # day-2 beside day2
        joins, certain = False, True
    elif after_initial:
        joins, certain = not others, bool(others)
    else:
        joins, certain = set(others) <= {"0"}, not others and not any(map(_counts_time, marked))
    if not certain:
        doubts.append("the hyphen may or may not be a minus sign")
    return [re.sub(rf"^([^0-9]*{WORD})-(?=[0-9])", r"\1 ", text) for text in texts] if joins else texts


def _counts_time(marked: re.Match[str]) -> bool:
    """Tell whether the word before a hyphen is one that can be counted back: `week-4` can, and `stage-4` cannot."""
    period = time_grammar.read(f"{marked[1]} 1")
    return period is not None and period.phase is None and not period.counts_stages


def _settle_leading_points(texts: list[str], doubts: list[str]) -> list[str]:
    """Take the point of `Day.14` for a space, as R writes it, if every label that starts with a word has one."""
    point = re.compile(rf"^([^0-9]*{WORD})\.(?=[0-9])")
    worded = [text for text in texts if re.match(rf"[^0-9]*{WORD}", text)]
    pointed = [text for text in worded if point.match(text)]
    only_quarters = len(pointed) > 1 and all(re.search(r"\.[27]?5(?![0-9.])", text) for text in pointed)  # D.25, D.5
    if only_quarters or 0 < len(pointed) < len(worded):
        doubts.append("the point after a word may be a decimal point, a space or a minus sign")
    return [point.sub(r"\1 ", text) for text in texts] if pointed == worded else texts


def _settle_file_name_points(texts: list[str], doubts: list[str]) -> list[str]:
    """Read `E7_5` and `E7p5` as 7.5. Embryos are timed in quarter days, so `E13_1` is the first of several."""
    found = [match for text in texts if (match := _FILE_NAME_DAY.match(text))]
    if all(match[2] == "p" or match[3].rstrip("0") in ("", "25", "5", "75") for match in found):
        return [_FILE_NAME_DAY.sub(r"\1.\3", text) for text in texts]
    doubts.append("the number after the underscore may count replicates, which should share one label")
    return texts


def _settle_dropped_points(texts: list[str], doubts: list[str]) -> list[str]:
    """Decide whether `E75` is day 75, as for a macaque, or day 7.5, as for a mouse."""
    found = {text: match for text in texts if (match := _WHOLE_EMBRYONIC_DAY.fullmatch(text))}
    days = [int(match["digits"]) for match in found.values()]
    large = [day for day in days if day > _LAST_MOUSE_DAY]
    pointed = [Fraction(number) for text in texts for number in re.findall(r"[0-9]{1,9}\.[0-9]{1,9}", text)]
    if pointed:  # E85 beside E7.5
        doubtful = bool(large) and 0 < min(pointed) <= max(pointed) <= _LAST_MOUSE_DAY
    else:
        doubtful = any(day % 10 and day > 25 for day in large)
    if not doubtful or 0 in days or any(day % 5 for day in large):
        return texts
    doubts.append("a decimal point may have been dropped from the embryonic days")
    restored = []
    for day in days:
        value = Fraction(day)
        while value > _LAST_MOUSE_DAY:
            value /= 10
        restored.append(value)
    # Mice are the commoner, so the point goes back if that only rescales the ages, or brings them much closer.
    written, mended = [*map(Fraction, days), *pointed], [*restored, *pointed]
    tightening = (max(written) / min(written)) / (max(mended) / min(mended))
    if (tightening != 1 and tightening < 3) or len(set(mended)) < len(set(written)):
        return texts
    rewritten = {
        text: f"{match['before']}{float(value):g}{match['after']}"
        for (text, match), value in zip(found.items(), restored, strict=True)
    }
    return [rewritten.get(text, text) for text in texts]


def _without_shared_numbers(texts: list[str], doubts: list[str]) -> list[str]:
    """Drop a numbered name that all labels start or end with, as in `exp1_d2` or `d2_rep1`."""
    for pattern in (rf"^.*?[0-9][ _-]+(?={WORD})", rf"[ _-]+{WORD}[ _-]?[0-9]+$"):
        found = {match and match.group() for match in (re.search(pattern, text) for text in texts)}
        if len(found) == 1 and (shared := found.pop()):
            texts = [re.sub(pattern, "", text, count=1) for text in texts]
            if _has_unit(shared.strip(" _-")) and not any(map(_has_unit, texts)):
                doubts.append(f"the time may be the part that all labels share, {shared.strip(' _-')!r}")
    return _settle_leading_points(_settle_hyphens(texts, doubts), doubts)


def _has_unit(text: str) -> bool:
    period = time_grammar.read(text)
    return period is not None and period.unit is not None


def _settle_letters(texts: list[str]) -> list[Period | None]:
    """Read the labels. A letter after the number divides a stage if some must, and names a thing if all share it."""
    periods = [time_grammar.read(text) for text in texts]
    divided = {period.low for period in periods if period and period.letter and period.letter not in UNITS}
    if any(period and (period.counts_stages or (period.low in divided and not period.letter)) for period in periods):
        periods = [time_grammar.read(text, lettered=True) for text in texts]
    letters = {period.letter if period else "" for period in periods}
    if len(letters) == 1 and (letter := letters.pop()):  # 2C, 4C, 8C
        return [period and replace(period, letter="", words=(*period.words, letter)) for period in periods]
    return periods


def _doubts_about_digits(texts: list[str]) -> Iterator[str]:
    """Find digits that would not be written so if they were plain numbers."""
    if any(":" in text for text in texts):
        yield from _doubts_about_clocks(texts)
    numbers = [match for text in texts if (match := _FIRST_NUMBER.match(text)) and not re.search("[0-9]:", text)]
    wholes = [match["whole"] for match in numbers]
    padded = [len(whole) for whole in wholes if re.match("0+[1-9]", whole)]
    if padded and any(len(whole) < max(padded) and whole.strip("0") for whole in wholes):
        yield "a leading zero may stand for a decimal point, as in d05"
    if {len(whole) for whole in wholes} in ({6}, {8}) or any(re.fullmatch(r"0[1-9]\.[01][0-9]", t) for t in texts):
        yield "the numbers may be dates"
    decimals: dict[str, set[str]] = defaultdict(set)
    for match in numbers:
        decimals[match["whole"]].add(match["decimals"] or "")
    written = set().union(*decimals.values())
    if {len(part) for part in written} == {0, 3} and any(len(whole) == 3 for whole in wholes) and "0" not in wholes:
        yield "the point may mark decimals or thousands"
    worded = all(re.search(WORD, match["before"]) for match in numbers)
    counted = any({"1", "2"} <= parts or {"", "1"} <= parts for parts in decimals.values())
    past_nine = any("10" in parts and any(len(part) == 1 for part in parts) for parts in decimals.values())
    if (worded and counted) or past_nine:
        yield "the digits after the point may count replicates or sub-stages"


def _doubts_about_clocks(texts: list[str]) -> Iterator[str]:
    if not all(re.fullmatch(r"[0-9]{1,9}(:[0-9]{2}){1,2}", text) for text in texts):
        return
    hours = sorted(int(text.partition(":")[0]) for text in texts)
    overnight = 24 + hours[0] - hours[-1]
    if len({text.count(":") for text in texts}) > 1:
        yield "the shorter clock times may be minutes and seconds"
    elif hours[0] > 0 and hours[-1] < 24 and any(b - a > overnight for a, b in pairwise(hours)):
        yield "the clock times may run through midnight"


def _doubts_about_words(texts: list[str], periods: list[Period]) -> Iterator[str]:
    """Find words and letters that may change what the number means."""
    units = {period.unit for period in periods}
    for word in sorted({word for period in periods for word in period.words}):
        if _COUNTDOWN_WORDS.fullmatch(word):
            yield f"with {word!r}, a larger number may be an earlier time"
        elif _SAMPLE_WORDS.fullmatch(word) and units == {None}:
            yield f"{word!r} may number samples and not times"
    if all(re.fullmatch(r"embryo[ _]?[0-9]+", text) for text in texts):
        yield "'embryo' may number samples and not days"
    if SECOND in units and units.isdisjoint({MINUTE, MINUTE_OR_MONTH}) and not any("sec" in text for text in texts):
        yield "'s' may mean seconds or somites"
    letters = "".join(sorted({period.letter for period in periods}))
    if letters.strip("abcd") and not "abcdefghij".startswith(letters):
        yield f"the letters {listing(letters)} may not be sub-stages in alphabetical order"


def _doubts_about_repeats(periods: list[Period]) -> Iterator[str]:
    """Find labels that look like replicates of one time."""
    ranges = [period for period in periods if -math.inf < period.low < period.high < math.inf]
    for ends in ({(s.phase, s.unit, s.low) for s in ranges}, {(s.phase, s.unit, s.high) for s in ranges}):
        if len(ends) < len(ranges):
            yield "ranges that share an end may be times with a sample number"
            break
    times = {(period.phase, period.unit, period.low) for period in periods}
    if 1 < len(times) <= len(periods) / 2 and all(period.letter and not period.counts_stages for period in periods):
        yield "the letters may mark replicates, which should share one label"


def _on_one_scale(periods: list[Period], doubts: list[str]) -> list[Period]:
    telling = [period for period in periods if period != Period(0, 0)]  # a bare 0 is the start in any unit
    if len({(period.words, period.unit is None, period.phase is None) for period in telling}) > 1:
        raise UnorderedError("the labels do not share one way of counting time")
    units = {period.unit for period in telling if period.unit}
    if len(units) < 2:
        return periods
    m = _settle_m(telling, doubts) if MINUTE_OR_MONTH in units else 0
    scaled = []
    for period in periods:
        factor = Fraction(m if period.unit == MINUTE_OR_MONTH else period.unit or DAY, DAY)
        scaled.append(replace(period, low=period.low * factor, high=period.high * factor, unit=DAY))
    return scaled


def _settle_m(periods: list[Period], doubts: list[str]) -> int:
    """Take `m` for minutes or months, whichever puts those labels nearer to the others on a log scale."""
    sizes: dict[int, list[float]] = defaultdict(list)
    for period in periods:
        ends = abs(float(period.low)), abs(float(period.high))
        sizes[period.unit or DAY] += [math.log10(end) for end in ends if 0 < end < math.inf]
    ms = sizes.pop(MINUTE_OR_MONTH)
    others = [size + math.log10(unit) for unit in sizes for size in sizes[unit]]
    as_minutes, as_months = (
        min((abs(m + math.log10(unit) - other) for m in ms for other in others), default=0) for unit in (MINUTE, MONTH)
    )
    # Certain are months beside nothing shorter than weeks, and minutes that lie a hundred times nearer.
    if min(sizes) >= WEEK and as_months <= as_minutes:
        return MONTH
    if ms and as_minutes + 2 > as_months:
        doubts.append("'m' may mean minutes or months")
    return MONTH if as_months < as_minutes else MINUTE

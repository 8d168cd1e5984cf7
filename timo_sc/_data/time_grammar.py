"""Reading a period of time from one label.

A label is a number or a range, with an optional comparison, unit, phase (embryonic or postnatal)
and sub-stage letter; or a date or a clock time. What only the other labels can settle is left to
`time_reading`.
"""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from fractions import Fraction

import pandas as pd

SECOND, MINUTE, HOUR, DAY, WEEK, MONTH, YEAR = 1, 60, 3_600, 86_400, 604_800, 2_629_800, 31_557_600
MINUTE_OR_MONTH = -1
_UNIT_SPELLINGS = {
    SECOND: "second seconds s sec secs",
    MINUTE: "minute minutes min mins mn",
    HOUR: "hour hours h hr hrs",
    DAY: "day days d dy",
    WEEK: "week weeks w wk wks",
    MONTH: "month months mo mos mon mth mths",
    YEAR: "year years y yr yrs",
}
UNIT_NAMES = {unit: words.split()[0] for unit, words in _UNIT_SPELLINGS.items()}
UNITS = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words.split()} | {"m": MINUTE_OR_MONTH}
# Words that hold a unit and the event that it is counted from: hours post fertilisation, days in vitro.
_SINCE = re.compile(r"(?P<unit>[mhdwy])(?P<event>p[a-z]|iv)|(?P<age>pc|g)w")

EMBRYONIC, POSTNATAL = 0, 1
_PHASES = {
    **dict.fromkeys(["e", "ed", "embryo", "embryonic", "gd"], EMBRYONIC),
    **dict.fromkeys(["p", "pd", "pn", "pnd", "postnatal"], POSTNATAL),
}
# Things that are counted, and the initials of staging systems such as Theiler's or Hamburger and Hamilton's.
_STAGE_WORDS = re.compile(
    r"cell|c|somite|som|so|ss|stage|stg|st|s|instar|l|cycle|nc|division|generation|passage|epiboly"
    r"|ts|theiler|hh|cs|carnegie|nf|gosner"
)
_BACKWARDS = {"ago", "before", "minus", "neg", "pre", "prior"}

NUMBER = r"(?:[0-9]{1,30}(?:\.[0-9]{1,30})?|\.[0-9]{1,30})"
WORD = r"[^\W\d_]+"
_TEXT = r"(?:[^\W\d]|[ ()\[\]=:#]|(?<=[^\W\d])[-.])*"
_PLAIN = re.compile(rf"[-+]?(?:{NUMBER}|[0-9]{{1,30}}\.)(?:e[-+]?[0-9]{{1,2}})?")
_SINGLE = re.compile(
    rf"(?P<before>{_TEXT}?)(?P<number>[-+]?{NUMBER})(?P<thousand>k(?!{WORD})|k(?=cell))?(?P<after>-?{_TEXT})"
)
_NUMBERED = re.compile(r"(?P<time>e ?[0-9]+)_(?P<part>[0-9]{1,9})(?P<after>[^0-9]*)")
_BOUND = re.compile(r"(?P<before>[^0-9<>]*)(?P<sign>[<>])=? ?(?P<after>[^<>]+)")
_AND_LATER = re.compile(r"(?P<start>[^+]*[0-9][^+]*)\+")
_RANGE = re.compile(r"(?P<first>.*?[0-9][^0-9]*?)[ _]?(?:-|to|\.\.|~)[ _]?(?P<second>.*[0-9].*)")
_INTERVAL = re.compile(r"[(\[](?P<first>[^ ]+), (?P<second>[^ ]+)[)\]]")
_AMOUNT = re.compile(rf"({NUMBER})[ _]?({WORD})[ _,]*")
_CLOCK = re.compile(r"(?:(-?[0-9]{1,9}) days?,? \+?)?([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]{1,9})?))?")
_DATE = re.compile(r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}(?:[ t][0-9:.+z-]+)?")


@dataclass(frozen=True)
class Period:
    """What one label says. `unit` is in seconds; `low` and `high` count units.

    `letter` and `part` tell apart labels of one time, as in `E8.5a` and `E13_2`.
    """

    low: Fraction | float
    high: Fraction | float
    unit: int | None = None
    phase: int | None = None
    letter: str = ""
    part: int = 0
    words: tuple[str, ...] = ()

    @property
    def rank(self) -> tuple[int, Fraction | float, Fraction | float, int, str]:
        """The key to sort by."""
        return self.phase or 0, self.low, self.high, self.part, self.letter

    @property
    def counts_stages(self) -> bool:
        """Whether the number counts cells, somites or stages, and so measures no time."""
        return self.unit is None and any(_STAGE_WORDS.fullmatch(word) for word in self.words)


def normalised(label: str) -> str:
    """Fold case, width, dashes and white space, and drop invisible marks such as a file's byte-order mark."""
    text = unicodedata.normalize("NFKC", label).casefold().translate(str.maketrans("−–—‐≤≥", "----<>", "\ufeff\u200b"))
    return " ".join(text.split())


def read(text: str, *, lettered: bool = False) -> Period | None:
    """Read a normalised label, if it can be read. With `lettered`, the `d` of `11d` is a sub-stage and no unit."""
    if len(text) > 100:
        return None
    if _PLAIN.fullmatch(text):
        return Period(Fraction(text), Fraction(text))
    if (seconds := _seconds(text)) is not None:
        return Period(seconds / DAY, seconds / DAY, DAY, words=("date",) if _DATE.fullmatch(text) else ())
    if bound := _BOUND.fullmatch(text):
        period = _read_single(bound["before"] + bound["after"])
        return period and (replace(period, low=-math.inf) if bound["sign"] == "<" else replace(period, high=math.inf))
    if bound := _AND_LATER.fullmatch(text):
        period = _read_single(bound["start"])
        return period and replace(period, high=math.inf)
    if ends := _INTERVAL.fullmatch(text) or _RANGE.fullmatch(text):
        first, second = _read_single(ends["first"]), _read_single(ends["second"])
        return _join(first, second) if first and second else None
    if numbered := _NUMBERED.fullmatch(text):
        period = _read_single(numbered["time"] + numbered["after"])
        return period and replace(period, part=int(numbered["part"]))
    return _read_single(text, lettered=lettered)


def _seconds(text: str) -> Fraction | None:
    """Read a date, a clock time, or a sum such as `1d 12h`."""
    if _DATE.fullmatch(text):
        try:
            return Fraction(pd.Timestamp(text.upper()).timestamp())
        except ValueError:
            return None
    if clock := _CLOCK.fullmatch(text):
        parts = zip(clock.groups(), (DAY, HOUR, MINUTE, SECOND), strict=True)
        return sum((Fraction(part or 0) * unit for part, unit in parts), Fraction())
    amounts = _AMOUNT.findall(text)
    if len(amounts) > 1 and not _AMOUNT.sub("", text) and all(word in UNITS for _, word in amounts):
        units = [UNITS[word] for _, word in amounts]
        m = MONTH if YEAR in units or units[1] in (WEEK, DAY) else MINUTE  # a sum runs from long units to short
        units = [m if unit == MINUTE_OR_MONTH else unit for unit in units]
        if units == sorted(set(units), reverse=True):
            return sum((Fraction(number) * unit for (number, _), unit in zip(amounts, units, strict=True)), Fraction())
    return None


def _read_single(text: str, *, lettered: bool = False) -> Period | None:
    match = _SINGLE.fullmatch(text)
    if match is None:
        return None
    before, after = re.findall(WORD, match["before"]), re.findall(WORD, match["after"])
    if _BACKWARDS.intersection(before + after):
        return None
    number = Fraction(match["number"]) * (1_000 if match["thousand"] else 1)
    period = Period(number, number)
    set_apart = after if match["before"].endswith(("_", " ")) else []  # in D7m the D is joined, and so the unit
    for place, word in enumerate(before):
        if word in _PHASES and period.phase is None:
            period = replace(period, phase=_PHASES[word])
        elif word == "s" or _is_initial(word, before[place + 1 :] + set_apart):
            period = replace(period, words=(*period.words, word))  # S1 is a stage or a sample
        else:
            period = _with_word(period, "month" if word == "m" else word)
    # The d of E8.5d divides a day, but the w of P8w or E5w is a unit.
    divides_a_day = period.phase == EMBRYONIC and after[:1] not in (["h"], ["w"])
    takes_no_unit = lettered or period.unit is not None or divides_a_day
    if after and len(after[0]) == 1 and (takes_no_unit or after[0] not in UNITS):
        period = replace(period, letter=after.pop(0))
    for word in after:
        period = _with_word(period, word)
    return replace(period, unit=DAY) if period.unit is None and period.phase is not None else period


def _is_initial(word: str, later_words: list[str]) -> bool:
    """Tell whether a letter names a group and no unit, since a unit follows: the M of `M_D3`, the Y of `Y_3d`."""
    return len(word) == 1 and not UNITS.keys().isdisjoint(later_words)


def _with_word(period: Period, word: str) -> Period:
    """Take a word as the unit, if it is one and the period has none yet, or else keep it as a word."""
    if period.unit is None and word in UNITS:
        return replace(period, unit=UNITS[word])
    if period.unit is None and (since := _SINCE.fullmatch(word)):
        return replace(period, unit=UNITS[since["unit"] or "w"], words=(*period.words, since["event"] or since["age"]))
    singular = word.removesuffix("s") if len(word) > 3 else word  # 1 somite, 4 somites
    return replace(period, words=(*period.words, singular))


def _join(first: Period, second: Period) -> Period | None:
    """Make a range of its two ends, either of which may carry the unit and the words."""
    unit, low = second.unit or first.unit, first.low
    if first.unit and unit and first.unit != unit:
        if MINUTE_OR_MONTH in (first.unit, unit):
            return None
        low *= Fraction(first.unit, unit)
    if low >= second.high or second.phase not in (None, first.phase):
        return None
    return Period(low, second.high, unit, first.phase, words=tuple(dict.fromkeys(first.words + second.words)))

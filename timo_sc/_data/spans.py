"""Pairs of time points that the user lists."""

from __future__ import annotations

from typing import Any

from . import arguments
from .messages import InputError
from .timeline import Span, Timeline


def read_spans(timeline: Timeline, spans: Any) -> list[Span]:
    """Look up one (source, target) pair or several. Give the positions of those that are more than a step apart."""
    listed = [] if spans is None else [arguments.several(span) for span in arguments.several(spans)]
    if [len(span) for span in listed] == [1, 1]:
        listed = [listed[0] + listed[1]]
    if any(len(span) != 2 for span in listed):
        example = [(timeline.labels[0], timeline.labels[-1])]
        raise InputError(f"`spans` must list (source, target) pairs of time labels, such as {example}, not {spans!r}.")
    positions = {timeline.span(source, target) for source, target in listed}
    return sorted((first, last) for first, last in positions if last > first + 1)

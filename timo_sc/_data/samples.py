"""Biological replicates: which cells belong to one, and whether there are enough."""

from __future__ import annotations

import re

import numpy as np

from timo_sc._core.arrays import Ints, Mask
from timo_sc._warnings import SamplingWarning

from . import obs
from .messages import InputError, listing, warn

#: What Seurat, hashsolo, Cell Ranger, vireo, souporcell and demuxlet call a cell that they cannot place.
_NO_SAMPLE = re.compile(
    r"(doublet|multiplet|negative|unassigned|ambiguous|unknown|undetermined|unclassified|blank)s?|dbl|amb|n/?a|nan|none|",
    re.IGNORECASE,
)
#: Below this, Student's t is over one and a half times the normal quantile.
_FEW = 4


def sample_codes(samples: obs.Labels, groups: dict[str, Ints], remedy: str) -> Ints:
    """Give each cell its sample or -1, and check that the named `groups` of cells have enough samples to resample."""
    is_call = _calls(samples)
    codes = np.where(is_call, -1, np.arange(len(is_call), dtype=np.int32))[samples.codes]
    counts = {name: np.bincount(samples.codes[cells], minlength=len(is_call)) for name, cells in groups.items()}
    strays, aside = np.sum(list(counts.values()), axis=0) * is_call, ""
    if strays.any():
        aside = (
            f"{strays.sum():,} cells are labelled {listing(samples.names[strays > 0])} in obs[{samples.key!r}], "
            "which names no sample, so they do not count as replicates. Rename a label that is a real sample. "
        )
    sizes = {name: count[~is_call] for name, count in counts.items()}
    single = [name for name, size in sizes.items() if np.count_nonzero(size) < 2]
    if len(single) == len(groups):
        raise InputError(
            f"Too few samples: obs[{samples.key!r}] has only one at {listing(single)}, so the variation between "
            f"samples cannot be estimated. {aside}{remedy}"
        )
    if aside:
        warn(f"{aside}Otherwise they are drawn one by one; remove them if they are doublets.")
    if single:
        warn(
            f"obs[{samples.key!r}] has only one sample at {listing(single)}. Cells are resampled there, so the "
            "intervals and tests leave out how much another such sample would differ.",
            SamplingWarning,
        )
    if few := [name for name, size in sizes.items() if name not in single and round(effective_number(size)) < _FEW]:
        warn(
            f"Too few samples for reliable intervals: obs[{samples.key!r}] has fewer than {_FEW} at {listing(few)}, "
            "if small ones count for less. Calibrated intervals allow for that and are wide; the classical ones are "
            "too narrow.",
            SamplingWarning,
        )
    return codes


def effective_number(sizes: Ints) -> float:
    """Count samples so that one that dominates is one: (Σ m)² / Σ m²."""
    return float(1 / np.square(sizes / sizes.sum()).sum())


def _calls(samples: obs.Labels) -> Mask:
    """Mark the labels that name no sample: a missing one, a demultiplexer's call, or two samples' names joined."""
    names = [str(name).strip() for name in samples.names]
    known = set(names)

    def is_doublet(name: str) -> bool:
        halves = ((name[: join.start()], name[join.end() :]) for join in re.finditer(r"[_+|/,]", name))
        # Numbered samples such as 1, 2 and 1_2 are no doublets.
        return any(a != b and {a, b} <= known and not (name[len(a)] == "_" and b.isdigit()) for a, b in halves)

    is_call = np.array([bool(_NO_SAMPLE.fullmatch(name)) or is_doublet(name) for name in names])
    is_call[-1] |= samples.has_missing
    return is_call

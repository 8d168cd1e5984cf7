from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints, Mask
from timo_sc._core.statistics import intervals
from timo_sc._core.statistics.intervals import Bootstrap, Kind
from timo_sc._core.transport.chain import NORMALIZATIONS, Normalize
from timo_sc._data import arguments, obs
from timo_sc._data.arguments import Seed
from timo_sc._data.messages import Step, note
from timo_sc._data.spans import read_spans
from timo_sc._data.timeline import Span
from timo_sc._inference.bootstrap import Resampler, overlapping
from timo_sc._inference.replicates import Estimates, Resampling
from timo_sc._store import fingerprints, layout
from timo_sc._store.changes import Changes
from timo_sc._store.intervals import N_KEPT
from timo_sc._store.result import Result
from timo_sc._store.transitions import probabilities

#: Replicates leave out entries of a coupling that are about this small, and so do not resolve such a probability.
_UNRESOLVED = 1e-5


def bootstrap(
    adata: AnnData,
    *,
    groupby: str | None = None,
    n_boot: int = 500,
    confidence: float = 0.95,
    interval: Literal["calibrated", "percentile", "normal"] = "calibrated",
    sample_key: str | None = None,
    spans: Sequence[tuple[Any, Any]] | None = None,
    key: str = "timo",
    n_jobs: int | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Put error bars on every transition and growth rate.

    The cells of each time point are drawn again with their metacell labels fixed; with `sample_key` whole
    samples are, and otherwise whole clones if :func:`timo_sc.tl.timo` had a `clone_key`. Proportions and
    centroids are recomputed and each pair is solved again, with all its options. The intervals cover that
    sampling. They do not cover the model's assumptions or the embedding: see :func:`timo_sc.tl.sensitivity`.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby
        The obs column of cell types; by default the recorded one.
    n_boot
        The number of replicates.
    confidence
        The level of the intervals.
    interval
        `"calibrated"` allows for the bias that noisy centroids cause, for metacells that this package fitted, for
        few samples, and for types of few cells, descendants, clones or samples.
        `"percentile"` and `"normal"` are the classical intervals, which cover
        too little when metacells are small and noisy.
    sample_key
        The obs column of biological replicates, such as embryos or donors. Whole samples are then drawn.
        At a time point with a single sample its cells are, with a warning.
    spans
        Further `(source, target)` pairs of time labels, any number of steps apart. Read each with
        `get.transition_edges(adata, source=..., target=...)`.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    n_jobs
        The number of cores, by default all. It does not change the result.
    rng
        A seed or a generator.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with `uns[key]["bootstrap"]`. :func:`timo_sc.get.transition_edges` and
    :func:`timo_sc.get.growth` then have the columns `se`, `ci_low` and `ci_high`.

    Examples
    --------
    >>> adata = tm.datasets.mixture()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.bootstrap(adata, n_boot=100)
    >>> edges = tm.get.transition_edges(adata)
    >>> bool(edges["probability"].between(edges["ci_low"], edges["ci_high"]).all())
    True
    """
    changes = Changes(adata, copy=copy)
    n_boot = arguments.count("n_boot", n_boot, 2)
    confidence = arguments.within("confidence", confidence, 0, 1, closed=False)
    arguments.choice("interval", interval, get_args(Kind))
    arguments.jobs(n_jobs)
    result = Result(adata, key)
    types, timeline = result.types(groupby), result.timeline
    pairs, further = list(pairwise(range(len(timeline.labels)))), read_spans(timeline, spans)
    stretches, seed = overlapping(pairs + further), arguments.seed(rng)
    samples = None if sample_key is None else obs.labels(adata, sample_key, "sample_key")
    resampler = Resampler(result.course, result, types, samples, seed)
    resampler.check_memory(stretches, n_boot)
    resampler.check_samples(dict(zip(map(str, timeline.labels), timeline.cells, strict=True)))

    step = Step(f"bootstrapping {resampler.units}")
    entries = {}
    for stretch in stretches:
        resampling = resampler.stretch(stretch)
        names = [f"{timeline.labels[first]} → {timeline.labels[last]}" for first, last in stretch]
        for i, draws in enumerate(resampler.replicates(resampling, n_boot, n_jobs, names)):
            summary = _Summary(resampling, resampling.spans[i], draws.take(draws.converged), interval, confidence)
            entry = summary.entry(result, types, *stretch[i])
            entries[stretch[i]] = entry | {"n_not_converged": np.count_nonzero(~draws.converged)}
            note(
                f"{names[i]}: {entry['n_with_empty_metacells']} replicates had an empty metacell, "
                f"{entry['n_with_absent_types']} lacked a type; {entry['n_single_cell_types']} types have one cell"
            )
    resampler.warn_of_doubts()
    stored = {
        "params": {
            "groupby": types.key,
            "n_boot": n_boot,
            "confidence": confidence,
            "interval": interval,
            "sample_key": sample_key,
            "units": resampler.units,
            "seed": seed,
        },
        "types": fingerprints.of_labels(result, types),
        "pairs": layout.numbered(entries[pair] for pair in pairs),
    }
    if further:
        stored["spans"] = layout.numbered({"first": a, "last": b, **entries[a, b]} for a, b in further)
    if resampler.samples is not None:
        stored["samples"] = fingerprints.of_labels(result, resampler.samples)
    changes.derived(key, "bootstrap", stored)
    step.finished(f"uns[{key!r}]['bootstrap']")
    return changes.commit()


def _has_fitted_metacells(result: Result) -> bool:
    built_here = layout.metacell_params(result.adata, result.params["metacell_key"]) is not None
    return built_here and any(sizes.max() > 1 for sizes in result.sizes)


class _Summary:
    """Turns the replicates of one span into what is stored."""

    def __init__(self, resampling: Resampling, span: Span, draws: Estimates, kind: Kind, confidence: float) -> None:
        self.draws, self.kind, self.confidence = draws, kind, confidence
        self.n_samples, self.possible = resampling.n_samples(span), resampling.possible(span)
        self.n_source, self.n_target = (resampling.times[time].n_cells for time in span)
        self.n_clones, self.n_samples_by_type = resampling.n_clones(span[0]), resampling.n_samples_by_type(span)

    def entry(self, result: Result, types: obs.Labels, first: int, last: int) -> dict[str, Any]:
        # Between samples, their own variation outweighs that of the metacells.
        allowance = intervals.FITTED_METACELLS if np.isinf(self.n_samples) and _has_fitted_metacells(result) else 1
        source_types, target_types, joint = result.type_mass(types, first, last)
        largest = np.unravel_index(np.argsort(-joint, axis=None, kind="stable")[:N_KEPT], joint.shape)
        absent = np.isnan(self.draws.type_growth).any(axis=1) | (self.draws.target_mass == 0).any(axis=1)
        entry = {
            "source_types": source_types,
            "target_types": target_types,
            "transitions": {
                how or "joint": self._transitions(joint, how, largest, allowance) for how in NORMALIZATIONS
            },
            "largest": np.column_stack(largest),
            "n_with_empty_metacells": np.count_nonzero(self.draws.n_empty),
            "n_with_absent_types": np.count_nonzero(absent),
            "n_single_cell_types": np.count_nonzero(self.n_source == 1) + np.count_nonzero(self.n_target == 1),
        }
        if last == first + 1:
            type_growth = joint.sum(axis=1) * self.n_source.sum() / self.n_source
            of_types = Bootstrap(type_growth, self.draws.type_growth, self.n_samples_by_type)
            of_metacells = Bootstrap(result.chain.growth(first), self.draws.metacell_growth, self.n_samples)
            # `get.growth` allows for types of one or two cells, whatever the kind of interval.
            entry["type_growth"] = self._growth(of_types, self.n_samples_by_type == 1, allowance)
            entry["metacell_growth"] = self._growth(of_metacells, result.sizes[first] < intervals.FEWEST_TO_TEST, 1)
        return entry

    def _transitions(
        self, joint: Floats, how: Normalize, largest: tuple[Ints, ...], allowance: float
    ) -> dict[str, Any]:
        estimate = probabilities(joint, how)

        def summarise(rows: Ints, columns: Ints) -> dict[str, Any]:
            draws = self.draws.transitions(rows, columns, how)
            return self._columns(Bootstrap(estimate[rows, columns], draws, self.n_samples_by_type[rows]), 1, allowance)

        tables = intervals.by_transition(summarise, self.draws.occurs | (joint > 0), how)
        low, high = tables["ci_low"], tables["ci_high"]
        high = np.where(estimate < _UNRESOLVED, np.maximum(high, estimate), high)
        low = np.where(estimate > 1 - _UNRESOLVED, np.minimum(low, estimate), low)
        if self.kind == "calibrated" and how is not None:
            witnesses = intervals.witnesses(self.n_source, joint.sum(axis=1), self.n_target.sum())
            n_cells = witnesses[:, None] if how == "source" else self.n_target
            low, high = intervals.allow_for_few_cells(estimate, low, high, n_cells, self.confidence)
        if self.kind == "calibrated" and how == "source":
            low, high = intervals.allow_for_few_clones(estimate, low, high, self.n_clones[:, None], self.confidence)
            low[self.n_samples_by_type == 1], high[self.n_samples_by_type == 1] = 0, 1
        settled = intervals.settled(self.possible, how)
        return {
            "se": np.where(settled, 0, tables["se"]),
            "ci_low": np.where(settled, estimate, low),
            "ci_high": np.where(settled, estimate, high),
            "n_valid": tables["n_valid"],
            "draws": self.draws.transitions(largest[0], largest[1], how).astype(np.float32),
        }

    def _growth(self, fit: Bootstrap, unknown: Mask, allowance: float) -> dict[str, Any]:
        columns = self._columns(fit, np.inf, allowance)
        if self.kind == "calibrated":
            columns["ci_low"], columns["ci_high"] = intervals.no_growth_shown(
                columns["ci_low"], columns["ci_high"], unknown
            )
        return columns

    def _columns(self, fit: Bootstrap, upper: float, allowance: float) -> dict[str, Any]:
        low, high = fit.interval(self.kind, self.confidence, upper, allowance)
        return {"se": fit.se, "ci_low": low, "ci_high": high, "n_valid": fit.n_valid.astype(np.int32)}

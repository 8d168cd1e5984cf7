from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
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
from timo_sc._data.selection import read_spans
from timo_sc._data.timeline import Span
from timo_sc._inference.bootstrap import Resampler, overlapping
from timo_sc._inference.estimates import Replicates
from timo_sc._inference.evidence import Evidence
from timo_sc._store import fingerprints, layout
from timo_sc._store.changes import Changes
from timo_sc._store.intervals import N_KEPT
from timo_sc._store.result import Result
from timo_sc._tables.transitions import probabilities

#: Replicates are solved less closely than the estimate, and do not resolve so small a probability.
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
    centroids are recomputed, and the coupling follows them to first order. Some replicates are solved in full, with
    all options, to correct the others: the more, the worse the first order does. The intervals cover that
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
        At a time point with a single sample its cells are, with a warning. Labels such as `"Doublet"` and
        `"Negative"` are no samples.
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
    resampler.read_samples(dict(zip(map(str, timeline.labels), timeline.cells, strict=True)))

    step = Step(f"bootstrapping {resampler.units}")
    names = [{f"{timeline.labels[a]} → {timeline.labels[b]}": (a, b) for a, b in stretch} for stretch in stretches]
    found = resampler.replicates(map(resampler.stretch, stretches), names, n_boot, n_jobs)
    fitted, entries = _has_fitted_metacells(result), {}
    for (name, span), (evidence, draws) in zip(chain(*map(dict.items, names)), found, strict=True):
        # Between samples, their own variation outweighs that of the metacells.
        allowance = intervals.FITTED_METACELLS if fitted and np.isinf(evidence.n_samples) else 1
        entry = entries[span] = _Summary(evidence, draws, interval, confidence).entry(result, types, span, allowance)
        note(
            f"{name}: {draws.n_solved} solved in full; {entry['n_with_empty_metacells']} replicates had an empty "
            f"metacell, {entry['n_with_absent_types']} lacked a type; "
            f"{entry['n_single_cell_types']} types have one cell"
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


@dataclass(frozen=True)
class _Summary:
    """Turns the replicates of one span into what is stored."""

    evidence: Evidence
    draws: Replicates
    kind: Kind
    confidence: float

    def entry(self, result: Result, types: obs.Labels, span: Span, allowance: float) -> dict[str, Any]:
        (first, last), evidence, draws = span, self.evidence, self.draws
        source_types, target_types, joint = result.type_mass(types, first, last)
        largest = np.unravel_index(np.argsort(-joint, axis=None, kind="stable")[:N_KEPT], joint.shape)
        absent = draws.marked(lambda each: np.isnan(each.type_growth).any(axis=1) | (each.target_mass == 0).any(axis=1))
        entry = {
            "source_types": source_types,
            "target_types": target_types,
            "transitions": {
                how or "joint": self._transitions(joint, how, largest, allowance) for how in NORMALIZATIONS
            },
            "largest": np.column_stack(largest),
            "n_solved": draws.n_solved,
            "n_not_converged": np.count_nonzero(~draws.kept),
            "n_with_empty_metacells": np.count_nonzero(draws.marked(lambda each: each.has_empty_metacell) & draws.kept),
            "n_with_absent_types": np.count_nonzero(absent & draws.kept),
            "n_single_cell_types": np.count_nonzero(np.r_[evidence.n_source, evidence.n_target] == 1),
        }
        if last == first + 1:
            of_types = Bootstrap(result.type_growth(first, types), draws.growth("type"), evidence.n_units)
            # A metacell rests on no more units than its types do.
            n_units = 1 / np.maximum(result.composition(first, types)[1] @ (1 / evidence.n_units), 1e-300)
            of_metacells = Bootstrap(result.chain.growth(first), draws.growth("metacell"), n_units)
            too_few = (result.sizes[first] < intervals.FEWEST_TO_TEST) | (n_units < intervals.ONE_UNIT)
            # `get.growth` allows for types of one or two cells, whatever the kind of interval.
            entry["type_growth"] = self._growth(of_types, evidence.n_units < intervals.ONE_UNIT, allowance)
            entry["metacell_growth"] = self._growth(of_metacells, too_few, 1)
        return entry

    def _transitions(
        self, joint: Floats, how: Normalize, largest: tuple[Ints, ...], allowance: float
    ) -> dict[str, Any]:
        estimate, evidence = probabilities(joint, how), self.evidence
        # Over several steps the estimate may be of the diffuse couplings, which replicates are too many to make.
        shift = estimate - probabilities(evidence.joint, how)

        def replicates(rows: Ints, columns: Ints) -> Floats:
            return np.asarray(self.draws.transitions(rows, columns, how) + shift[rows, columns]).clip(0, 1)

        def summarise(rows: Ints, columns: Ints) -> dict[str, Any]:
            fit = Bootstrap(estimate[rows, columns], replicates(rows, columns), evidence.n_units[rows])
            return self._columns(fit, 1, allowance)

        tables = intervals.by_transition(summarise, self.draws.occurs | (joint > 0), how)
        low, high = tables["ci_low"], tables["ci_high"]
        high = np.where(estimate < _UNRESOLVED, np.maximum(high, estimate), high)
        low = np.where(estimate > 1 - _UNRESOLVED, np.minimum(low, estimate), low)
        if self.kind == "calibrated" and how is not None:
            witnesses = intervals.witnesses(evidence.n_source, joint.sum(axis=1), evidence.n_target.sum())
            n_cells = witnesses[:, None] if how == "source" else evidence.n_target
            low, high = intervals.allow_for_few_cells(estimate, low, high, n_cells, self.confidence)
        if self.kind == "calibrated" and how == "source":
            low, high = intervals.allow_for_few_clones(estimate, low, high, evidence.n_clones[:, None], self.confidence)
            alone = evidence.n_units < intervals.ONE_UNIT
            low[alone], high[alone] = 0, 1
        settled = intervals.settled(evidence.possible, how)
        return {
            "se": np.where(settled, 0, tables["se"]),
            "ci_low": np.where(settled, estimate, low),
            "ci_high": np.where(settled, estimate, high),
            "n_valid": tables["n_valid"],
            "draws": replicates(*largest).astype(np.float32),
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

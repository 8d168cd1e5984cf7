from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints, divide
from timo_sc._core.statistics import intervals
from timo_sc._core.statistics.intervals import Bootstrap
from timo_sc._data import arguments, obs
from timo_sc._data.arguments import Seed
from timo_sc._data.conditions import drawn_sets, read_arms, shared_pairs, two_conditions
from timo_sc._data.messages import Step, note, warn
from timo_sc._data.timeline import Span
from timo_sc._inference import bootstrap
from timo_sc._inference.estimates import Replicates
from timo_sc._inference.evidence import Evidence
from timo_sc._store import layout, tables
from timo_sc._store.changes import Changes
from timo_sc._store.result import Result
from timo_sc._tables.transitions import probabilities

#: The most by which the share of ancestry that clones decide may differ between conditions without a warning.
_UNEVEN_CLONES = 0.2


def compare_conditions(
    adata: AnnData,
    condition_key: str,
    *,
    conditions: Sequence[Any] | None = None,
    baseline: Any = None,
    groupby: str | None = None,
    sample_key: str | None = None,
    n_boot: int = 500,
    confidence: float = 0.95,
    key: str = "timo",
    n_jobs: int | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Test whether transition probabilities and growth differ between two conditions.

    Run :func:`timo_sc.tl.timo` on both conditions together first. Each is then solved and
    bootstrapped on its own cells, with the same metacells, maturity, families and scale of cost. Time points that
    one condition lacks are stepped over, and a prior and `max_growth` are compounded over the gap.
    A type that one condition lacks has probability 0 as a
    target there, and NaN as a source. A source has a p-value of 1 if, in either condition, it has only one or two
    cells, or rests on one sample or one clone.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    condition_key
        The obs column of conditions.
    conditions
        The reference and the other condition. By default the column's two values, in its order.
    baseline
        The label, in the same column, of cells that both conditions started from, such as an untreated day 0.
        They stand in for a condition at the time points before its own first. It may be the reference's label.
    groupby
        The obs column of cell types; by default the recorded one.
    sample_key
        The obs column of biological replicates; by default the one that :func:`timo_sc.tl.bootstrap` was given.
        Without replicates the test is about these cells, and says nothing of other animals or cultures.
    n_boot
        The number of replicates for each condition.
    confidence
        The level of the intervals.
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
    `None`, or the copy. `get.table(adata, "compare_conditions")` then has a row for each forward
    `"transition"` and each type's `"growth"` (the column `quantity`), with its value in the `reference` and
    in the `other` condition, their `difference`, `se`, `ci_low`, `ci_high`, `pvalue`, and `pvalue_adj`
    (Benjamini-Hochberg over the table).

    Examples
    --------
    >>> import anndata
    >>> runs = {"wild type": tm.datasets.simulate(), "mutant": tm.datasets.simulate(split=0.4)}
    >>> adata = anndata.concat(runs, label="genotype", index_unique="-")
    >>> del adata.obsm["X_pca"]  # both conditions need one embedding
    >>> tm.tl.timo(adata, groupby="cell_type", time_points=[2, 4])
    >>> tm.tl.compare_conditions(adata, "genotype", n_boot=100)
    >>> table = tm.get.table(adata, "compare_conditions").query("pvalue_adj < 0.01")
    >>> table[["source", "target"]].values.tolist()
    [['Stem', 'A'], ['Stem', 'B']]
    """
    changes = Changes(adata, copy=copy)
    n_boot = arguments.count("n_boot", n_boot, 2)
    confidence = arguments.within("confidence", confidence, 0, 1, closed=False)
    arguments.jobs(n_jobs)
    result = Result(adata, key)
    types, timeline = result.types(groupby), result.timeline
    labels = obs.labels(adata, condition_key, "condition_key")
    start = None if baseline is None else labels.find(baseline)
    chosen = two_conditions(labels, conditions, start)
    arms = read_arms(timeline, labels, chosen, start)
    pairs = shared_pairs(timeline, arms, per_pair=result.choice.per_pair)
    if sample_key is None and (earlier := layout.derived(adata, key, "bootstrap")):
        sample_key = earlier["params"]["sample_key"]
    seed = arguments.seed(rng)
    samples = None if sample_key is None else obs.labels(adata, sample_key, "sample_key")
    resampler = bootstrap.Resampler(result.course, result, types, samples, seed)
    resampler.check_memory([[pair] for pair in pairs], n_boot, n_arms=2)
    remedy = "Resample cells with `sample_key=None`, here and in any earlier `tm.tl.bootstrap`."
    resampler.read_samples(drawn_sets(timeline, arms, pairs), remedy)

    step = Step(f"comparing {arms[1].name} with {arms[0].name}")
    note(f"resampling {resampler.units}" + (", since there is no `sample_key`" if sample_key is None else ""))
    paired = baseline is not None or resampler.units == "clones"
    names = [f"{timeline.labels[first]} → {timeline.labels[last]}" for first, last in pairs]
    spans = [{f"{name} in {arm.name}": pair} for name, pair in zip(names, pairs, strict=True) for arm in arms]
    posed = (resampling for pair in pairs for resampling in resampler.conditions(*pair, arms))
    found = resampler.replicates(posed, spans, n_boot, n_jobs)
    parts, uneven = [], []
    for name, pair, *both in zip(names, pairs, found, found, strict=True):
        parts.append(_compare(resampler, pair, [_Fit(*each) for each in both], confidence, paired=paired))
        by_clones = [evidence.clone_share for evidence, _ in both]
        if np.ptp(by_clones) > _UNEVEN_CLONES:
            uneven.append(f"{by_clones[0]:.0%} against {by_clones[1]:.0%} in {name}")
    if uneven:
        warn(
            f"Clones decide unequal shares of the ancestry in {arms[0].name} and {arms[1].name}: {'; '.join(uneven)}. "
            "A difference may be that between clones and transport. To compare like with like, run `tm.tl.timo` "
            "without `clone_key`, or barcode both conditions alike."
        )
    resampler.warn_of_doubts()
    table = pd.concat(parts, ignore_index=True)
    if table["pvalue"].isna().all():
        warn(f"No source type has a result in both {arms[0].name} and {arms[1].name}, so nothing is tested.")
    table["pvalue_adj"] = intervals.adjusted(table["pvalue"].to_numpy())
    params = {
        "condition_key": condition_key,
        "conditions": layout.texts(labels.names[chosen]),
        "baseline": None if start is None else str(labels.names[start]),
        "groupby": types.key,
        "sample_key": sample_key,
        "n_boot": n_boot,
        "confidence": confidence,
        "seed": seed,
    }
    labellings = {"types": types, "conditions": labels}
    if resampler.samples is not None:
        labellings["samples"] = resampler.samples
    tables.keep(changes, result, "compare_conditions", table, params, labellings)
    step.finished(f"uns[{key!r}]['compare_conditions']")
    return changes.commit()


class _Fit:
    """One condition over one pair: its estimates, and their replicates."""

    def __init__(self, evidence: Evidence, draws: Replicates) -> None:
        self.draws, self.possible, joint = draws, evidence.possible, evidence.joint
        self.n_cells, self.n_units = evidence.n_source, evidence.n_units
        known = (self.n_cells > 0) & evidence.estimate.converged
        self.growth = np.where(known, evidence.estimate.type_growth[0], np.nan)
        self.forward = np.where(known[:, None], probabilities(joint, "source"), np.nan)
        self.occurs = draws.occurs | (joint > 0)
        # What one cell or clone more or less could change. For a type that dies out, that is everything.
        n_clones = self.n_units if np.isinf(evidence.n_samples) else np.inf
        witnesses = intervals.witnesses(self.n_cells, joint.sum(axis=1), evidence.n_target.sum())
        self.growth_step = divide(np.maximum(self.growth, 1), np.minimum(self.n_cells, n_clones))
        self.forward_step = 1 / np.maximum(np.minimum(witnesses, n_clones), 0.1)


def _compare(
    resampler: bootstrap.Resampler, pair: Span, fits: list[_Fit], confidence: float, *, paired: bool
) -> pd.DataFrame:
    """Compare one pair. Each source type has a row of its forward probabilities, with its growth in a last column."""
    first, last = pair
    if paired:
        fits[0].draws.kept = fits[1].draws.kept = fits[0].draws.kept & fits[1].draws.kept
    transitions, growth = _test_transitions(fits, confidence, paired), _test_growth(fits, confidence, paired)
    columns = {name: np.column_stack([transitions[name], growth[name]]) for name in growth}

    few = [(fit.n_cells < intervals.FEWEST_TO_TEST) | (fit.n_units < intervals.ONE_UNIT) for fit in fits]
    too_few = np.any(few, axis=0)[:, None]
    for column, towards, nothing in (("ci_low", np.minimum, 0), ("ci_high", np.maximum, 0), ("pvalue", np.maximum, 1)):
        columns[column] = np.where(too_few, towards(columns[column], nothing), columns[column])
    sources, targets = resampler.present(first), np.append(resampler.present(last), -1)
    return pd.DataFrame(
        {
            "source_time": first,
            "target_time": last,
            "quantity": pd.Categorical.from_codes(
                np.tile(targets < 0, len(sources)).astype(int), ["transition", "growth"]
            ),
            "source": np.repeat(sources, len(targets)),
            "target": np.tile(targets, len(sources)),
            **{name: values.ravel() for name, values in columns.items()},
        }
    )


def _test_growth(fits: list[_Fit], confidence: float, paired: bool) -> dict[str, Floats]:
    reference, other = (Bootstrap(fit.growth, fit.draws.growth("type"), fit.n_units) for fit in fits)
    resolution = np.hypot(fits[0].growth_step, fits[1].growth_step)
    test = intervals.difference(reference, other, resolution, confidence, paired=paired)
    return {"reference": reference.estimate, "other": other.estimate, **test}


def _test_transitions(fits: list[_Fit], confidence: float, paired: bool) -> dict[str, Floats]:
    resolution = np.hypot(fits[0].forward_step, fits[1].forward_step)

    def summarise(rows: Ints, columns: Ints) -> dict[str, Floats]:
        reference, other = (
            Bootstrap(fit.forward[rows, columns], fit.draws.transitions(rows, columns, "source"), fit.n_units[rows])
            for fit in fits
        )
        return intervals.difference(reference, other, resolution[rows], confidence, paired=paired)

    test = intervals.by_transition(summarise, fits[0].occurs | fits[1].occurs, "source")
    test["ci_low"], test["ci_high"] = test["ci_low"].clip(-1, 1), test["ci_high"].clip(-1, 1)
    settled = intervals.settled(fits[0].possible | fits[1].possible, "source") & (np.abs(test["difference"]) < 1e-9)
    test = {name: np.where(settled, float(name == "pvalue"), table) for name, table in test.items()}
    return {"reference": fits[0].forward, "other": fits[1].forward, **test}

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import Any

from anndata import AnnData

from timo_sc._data import arguments
from timo_sc._data.arguments import Seed
from timo_sc._data.messages import Step
from timo_sc._data.selection import read_spans
from timo_sc._inference import ranges
from timo_sc._inference.sensitivity import Grid, Setting, other_fits, prepared
from timo_sc._model.options import PRESETS
from timo_sc._store import fingerprints, layout
from timo_sc._store.changes import Changes
from timo_sc._store.intervals import read_intervals
from timo_sc._store.result import Result


def sensitivity(
    adata: AnnData,
    *,
    groupby: str | None = None,
    model: str | Sequence[str] | None = None,
    lambda1: float | Sequence[float] | None = None,
    epsilon: float | Sequence[float] | None = None,
    contrary_prior: float = 1.0,
    graining: float | Sequence[float] | None = None,
    n_seeds: int = 1,
    spans: Sequence[tuple[Any, Any]] | None = None,
    threshold: float = 0.05,
    key: str = "timo",
    n_jobs: int | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Find which transitions and growth rates survive other assumptions.

    Snapshots leave open how much of a change in shares is growth, and how much is movement between types. So the
    course is solved again for the least movement, with mature cells allowed to outgrow the young ones of their family;
    for the most, with the reverse; and on new metacells. If the result's model ignores maturity, the robust solution
    is added. Together with :func:`timo_sc.tl.bootstrap`, in either order, this gives the verdicts.

    The other arguments add settings: every combination of `model`, `lambda1` and `epsilon` with the result's own
    values. Every other option of :func:`timo_sc.tl.timo` stays in force. No range can show an error that all
    settings share, such as a misleading embedding.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby
        The obs column of cell types; by default the recorded one.
    model
        Other models to try.
    lambda1
        Other penalties on growth to try.
    epsilon
        Other regularisations to try.
    contrary_prior
        How strongly to expect the reverse of the estimated growth: the prior of each metacell is divided by its
        growth, by at most this factor. It is tried with the result's own model, and with each model at the
        largest `lambda1`. 1 skips it.
    graining
        Other numbers of cells per metacell to try.
    n_seeds
        How many sets of new metacells to try. Each is built by k-means with another seed, whatever made the
        result's own.
    spans
        Further `(source, target)` pairs, any number of steps apart. Those that :func:`timo_sc.tl.bootstrap`
        has run on are always included.
    threshold
        The probability that the column `stable` is judged at. Verdicts do not depend on it.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    n_jobs
        The number of cores, by default all. It does not change the result.
    rng
        A seed or a generator, for the new metacells.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with `uns[key]["sensitivity"]`. :func:`timo_sc.get.transition_edges` and
    :func:`timo_sc.get.growth` then have these columns:

    `range_low`, `range_high`
        The least and the greatest value of any setting.
    `stable`
        Whether the edge is present in all settings or absent in all; whether growth is above 1 in all or below
        1 in all. A stable edge may be an absent one. Joint masses are judged as shares of their source.
    `factor`
        What moves the value furthest when changed alone: `"growth"` (against movement), `"metacells"`, `"model"`,
        `"lambda1"`, `"epsilon"`, `"contrary_prior"` or `"none"`; `"several"` if some together move it twice as far.

    `get.table(adata, "sensitivity")` has a row for each setting, with the share of the joint mass by type that
    it moves (`mass_moved`, averaged over the pairs).

    Warns
    -----
    timo_sc.ConvergenceWarning
        If some settings are left out, because they conflict with `allowed` or do not converge.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type", model="robust")
    >>> tm.tl.sensitivity(adata)
    >>> len(tm.get.table(adata, "sensitivity"))
    4
    """
    changes = Changes(adata, copy=copy)
    threshold = arguments.within("threshold", threshold, 0, 1, closed=False)
    arguments.jobs(n_jobs)
    for name in _listed(model):
        arguments.choice("model", name, PRESETS)
    grid = Grid(
        model=list(map(str, _listed(model))),
        lambda1=[arguments.positive("lambda1", value, infinite=True) for value in _listed(lambda1)],
        epsilon=[arguments.positive("epsilon", value) for value in _listed(epsilon)],
        contrary_prior=arguments.within("contrary_prior", contrary_prior, 1),
        graining=[arguments.within("graining", value, 1) for value in _listed(graining)],
        n_seeds=arguments.count("n_seeds", n_seeds, 0),
        seed=arguments.seed(rng),
    )
    result = Result(adata, key)
    types, intervals = result.types(groupby), read_intervals(result, None)
    consecutive = pairwise(range(len(result.sizes)))
    positions = sorted({*consecutive, *read_spans(result.timeline, spans), *(intervals.spans if intervals else ())})

    step = Step("solving under other assumptions")
    course = prepared(result.course, result.options, grid.seed, n_jobs)
    others = other_fits(course, result, types, result.options, grid, result.recipe, n_jobs)
    by_span, table = ranges.gather(result, Setting.of(result.options), others, types, positions)
    entry = {
        "params": {"groupby": types.key, **asdict(grid), "threshold": threshold},
        "types": fingerprints.of_labels(result, types),
        "spans": layout.numbered(by_span),
        "table": table,
        "labellings": {},
    }
    changes.derived(key, "sensitivity", entry)
    step.finished(f"uns[{key!r}]['sensitivity']")
    return changes.commit()


def _listed(values: Any) -> list[Any]:
    return [] if values is None else arguments.several(values)

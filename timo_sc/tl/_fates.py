from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import entr

from timo_sc._core.arrays import Floats, Ints, divide
from timo_sc._data import arguments, obs, selection
from timo_sc._data.messages import Step, note
from timo_sc._inference.sensitivity import other_fits, prepared
from timo_sc._model.fit import Fit
from timo_sc._store import layout
from timo_sc._store.changes import Changes, check_columns
from timo_sc._store.fates import fate_columns
from timo_sc._store.ranges import read_grid
from timo_sc._store.result import Result

#: Values. From here on the table would take over 160 MB in float64.
_FLOAT32_ABOVE = 20_000_000


def fates(
    adata: AnnData,
    target: Any = None,
    *,
    groupby: str | None = None,
    ensemble: bool = False,
    key: str = "timo",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each cell the probability that a descendant of it is of each type at a later time.

    **Use `model="robust"` before you say anything about single cells.** Its fates are sure only where cells are
    primed. The paper's model divides a population among its fates even where only noise tells its cells apart, so
    there a probability near 1 is no evidence of commitment.

    **The plain mean over a type is not what the type becomes**, and can be the reverse: it counts a cell that
    leaves no descendants as much as one that leaves many. Use :func:`timo_sc.get.transitions`, or weigh the
    cells by their progeny as in the example, which gives the same over any number of steps.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    target
        The later time point; by default the last.
    groupby
        The obs column of cell types; by default the recorded one.
    ensemble
        Solve again under the settings of :func:`timo_sc.tl.sensitivity` (of its last call, or else its defaults),
        and give the mean of the fates and of the progeny, with their range.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    n_jobs
        The number of cores for `ensemble`, by default all. It does not change the result.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with these fields in place of those of an earlier call. Cells at `target` have
    their own type as their fate. Later cells have NaN, and so have those that `allowed` leaves without
    descendants. Above 20 million values they are float32.

    `obs[f"{key}_fate_{type}"]`
        One column for each type at `target`, summing to 1. Characters that some file system refuses become `_`,
        and a name that is taken, in any letter case, gets one more. `get.table(adata, "fates")` has these
        columns under the types' own names.
    `obs[f"{key}_fate_entropy"]`
        The entropy of those probabilities, in nats.
    `obs[f"{key}_progeny"]`
        How many of the cells at `target` descend from the cell, relative to the mean of its time point. Near 0,
        its fates describe next to nothing.
    `obs[f"{key}_fate_range"]`
        With `ensemble`: the most that any of the cell's probabilities differs between two settings.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.fates(adata, 4)
    >>> stem = adata.obs.query("day == 0 and cell_type == 'Stem'")
    >>> weighted = (stem["timo_fate_A"] * stem["timo_progeny"]).sum() / stem["timo_progeny"].sum()
    >>> bool(abs(weighted - tm.get.transitions(adata, 0, 4).loc["Stem", "A"]) < 1e-9)
    True
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    ensemble = arguments.switch("ensemble", ensemble)
    arguments.jobs(n_jobs)
    types, stop = result.types(groupby), selection.final(result.timeline, target)
    planned = fate_columns(key, types.names[types.present(result.timeline.cells[stop])], ensemble=ensemble)
    check_columns(adata, key, "fates", [*planned, f"{key}_fate_entropy", f"{key}_progeny"])
    step = Step(f"computing fates at {result.timeline.labels[stop]}")
    runs = [_Fates.of(result, types, stop)]
    if ensemble:
        grid = read_grid(result)
        course = prepared(result.course, result.options, grid.seed, n_jobs)
        for _, run in other_fits(course, result, types, result.options, grid, result.recipe, n_jobs):
            runs.append(_Fates.of(run, types, stop))
            del run  # the next run's couplings need its memory

    probabilities, entropy, progeny, spread = _averaged(runs)
    if n_barren := np.count_nonzero(progeny == 0):
        note(f"{n_barren} cells have no descendants at {result.timeline.labels[stop]}, so their fates are NaN")
    names = types.names[result.type_sizes(stop, types)[0]]
    columns = {f"{key}_fate_entropy": entropy, f"{key}_progeny": progeny}
    if ensemble:
        columns[f"{key}_fate_range"] = spread
    table = pd.DataFrame(probabilities.T, columns=planned, copy=False)
    changes.columns(key, "fates", columns, table)
    params = {"groupby": types.key, "ensemble": ensemble}
    changes.derived(key, "fates", {"params": params, "names": layout.texts(names)})
    step.finished(f"{len(names)} columns obs['{key}_fate_<type>'], their entropy and obs['{key}_progeny']")
    return changes.commit()


@dataclass(frozen=True)
class _Fates:
    """The fates of one run. Cells of one metacell share a `row` of its tables, and so do final cells of one type."""

    row: Ints
    probabilities: Floats
    progeny: Floats

    @classmethod
    def of(cls, run: Fit, types: obs.Labels, stop: int) -> _Fates:
        present, shares = run.composition(stop, types)
        pulled = run.cell_chain.pull(shares.toarray(), 0, stop)
        values = np.vstack([pulled[time][0] for time in range(stop)]).clip(0, 1)
        progeny = np.concatenate([pulled[time][1] / run.chain.proportions[time] for time in range(stop)])
        values[progeny == 0] = np.nan

        final, n = run.timeline.cells[stop], len(present)
        row = np.where((run.index >= 0) & (run.index < len(values)), run.index, len(values) + n)  # the last is NaN
        row[final] = len(values) + np.searchsorted(present, types.codes[final])
        return cls(row, np.vstack([values, np.eye(n), np.full(n, np.nan)]), np.r_[progeny, np.ones(n), np.nan])


def _averaged(runs: list[_Fates]) -> tuple[Floats, Floats, Floats, Floats]:
    """Give the mean fates as types × cells, and each cell's entropy, mean progeny and widest range of any fate."""
    # Cells that share their row in every run are worked out together.
    group = runs[0].row
    for run in runs[1:]:
        group = pd.factorize(group.astype(np.int64) * len(run.progeny) + run.row)[0]
    example = np.zeros(group.max() + 1, np.intp)
    example[group] = np.arange(len(group))
    rows = [run.row[example] for run in runs]

    shape = runs[0].probabilities.shape[1], len(group)
    dtype: Any = np.float32 if shape[0] * shape[1] > _FLOAT32_ABOVE else np.float64
    means, entropy, spread = np.empty(shape, dtype), np.zeros(len(example)), np.zeros(len(example))
    for fate in range(shape[0]):
        values = np.array([run.probabilities[own, fate] for run, own in zip(runs, rows, strict=True)])
        # A run says nothing about the fates of a cell that it gives no descendants.
        mean = divide(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))
        means[fate] = mean.astype(dtype)[group]
        entropy += entr(mean)
        spread = np.maximum(spread, np.fmax.reduce(values) - np.fmin.reduce(values))
    progeny = np.mean([run.progeny[own] for run, own in zip(runs, rows, strict=True)], axis=0)
    return means, entropy.astype(dtype)[group], progeny.astype(dtype)[group], spread.astype(np.float32)[group]

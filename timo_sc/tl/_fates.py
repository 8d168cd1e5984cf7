from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import entr

from timo_sc._core.arrays import Floats, Ints
from timo_sc._data import arguments, obs, selection
from timo_sc._data.messages import Step, note
from timo_sc._inference.sensitivity import other_fits
from timo_sc._model.fit import Fit
from timo_sc._store import layout
from timo_sc._store.changes import Changes
from timo_sc._store.fates import fate_columns
from timo_sc._store.ranges import read_grid
from timo_sc._store.result import Result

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

    **The fates of one solution are too sure of themselves.** Transport divides a population among its fates even
    where only noise tells its cells apart, so a probability near 1 is no evidence of commitment. Use
    `ensemble=True` before you say anything about single cells.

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
        and give the mean of the fates and of the progeny. That removes much false certainty, but the
        probabilities are still not calibrated, and the loosest settings also blur fates that are truly certain.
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
        The entropy of those probabilities, in nats. It depends on `epsilon` as much as on the cell.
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
    step = Step(f"computing fates at {result.timeline.labels[stop]}")
    tally = _Tally(result, types, stop, with_range=ensemble)
    tally.add(result)
    if ensemble:
        for _, run in other_fits(result.course, result, result.options, read_grid(result), result.recipe, n_jobs):
            tally.add(run)
            del run  # the next run's couplings need its memory

    probabilities, progeny = tally.means()
    if n_barren := np.count_nonzero(progeny == 0):
        note(f"{n_barren} cells have no descendants at {result.timeline.labels[stop]}, so their fates are NaN")
    names = types.names[tally.present]
    columns = {
        f"{key}_fate_entropy": sum(entr(probability) for probability in probabilities),
        f"{key}_progeny": progeny,
    }
    if ensemble:
        columns[f"{key}_fate_range"] = tally.range()
    table = pd.DataFrame(probabilities.T, columns=fate_columns(key, names, ensemble=ensemble), copy=False)
    changes.columns(key, "fates", columns, table)
    params = {"groupby": types.key, "ensemble": ensemble}
    changes.derived(key, "fates", {"params": params, "names": layout.texts(names)})
    step.finished(f"{len(names)} columns obs['{key}_fate_<type>'], their entropy and obs['{key}_progeny']")
    return changes.commit()


class _Tally:
    """The fates of every cell over one run or several, as final types × cells."""

    def __init__(self, result: Result, types: obs.Labels, stop: int, *, with_range: bool) -> None:
        self._cells, self._types, self._stop = result.timeline.cells, types, stop
        self.present = types.present(self._cells[stop])
        shape = len(self.present), result.adata.n_obs
        dtype = np.float32 if shape[0] * shape[1] > _FLOAT32_ABOVE else np.float64
        self._sum: Floats = np.zeros(shape, dtype)
        self._bounds = np.full((2, *shape), np.nan, np.float32) if with_range else None
        self._n_runs, self._n_with_descendants = 0, np.zeros(shape[1], np.int32)
        self._progeny = result.per_cell({time: np.zeros(len(result.sizes[time])) for time in range(stop + 1)})

    def add(self, run: Fit) -> None:
        """Take in a run. It says nothing about the fates of a cell that it gives no descendants."""
        self._n_runs += 1
        pulled = run.chain.pull(run.composition(self._stop, self._types)[1].toarray(), 0, self._stop)
        for time in range(self._stop):
            (values, mass), codes, cells = pulled[time], run.codes[time], self._cells[time]
            self._progeny[cells] += (mass / run.chain.proportions[time])[codes]
            fertile = mass[codes] > 0
            self._count(cells[fertile], values.clip(0, 1).T, codes[fertile])
        final = self._cells[self._stop]
        self._progeny[final] += 1
        self._count(final, np.eye(len(self.present)), np.searchsorted(self.present, self._types.codes[final]))

    def means(self) -> tuple[Floats, Floats]:
        """Give the mean fates, which use up the sums, and the mean progeny."""
        self._sum /= np.where(self._n_with_descendants > 0, self._n_with_descendants, np.nan)
        return self._sum, (self._progeny / self._n_runs).astype(self._sum.dtype)

    def range(self) -> Floats:
        """Give each cell's widest range of any fate."""
        assert self._bounds is not None
        low, high = self._bounds
        return np.asarray((high - low).max(axis=0))

    def _count(self, cells: Ints, table: Floats, columns: Ints) -> None:
        """Give each of some cells its column of a table of fates."""
        self._n_with_descendants[cells] += 1
        for fate, row in enumerate(table):
            probability = row[columns]
            self._sum[fate, cells] += probability
            if self._bounds is not None:
                low, high = self._bounds[:, fate]
                low[cells], high[cells] = np.fmin(low[cells], probability), np.fmax(high[cells], probability)

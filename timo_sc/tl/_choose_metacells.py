"""Which metacells a call of `tl.timo` solves on.

Those that the user built, or brought from another tool, are kept. Those that an earlier call built for itself are
built again once the cells or the arguments differ. What is built or divided for one result alone gets a column
named after that result, so that no other result loses its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Ints, sparse_counts
from timo_sc._data import obs
from timo_sc._data.course import Course, Request, check_size, read_course
from timo_sc._data.messages import InputError, listing, note, warn
from timo_sc._data.timeline import time_codes
from timo_sc._metacells import grouping
from timo_sc._metacells.builder import Builder, Recipe
from timo_sc._metacells.grouping import Partition
from timo_sc._store import fingerprints, layout, metacell_record
from timo_sc._store.changes import Changes, check_columns, is_left_over
from timo_sc._store.metacell_record import DEFAULT_KEY

_OUTLIER_NAMES = {"", "na", "nan", "none", "null", "outlier", "outliers", "unassigned", "excluded", "noise"}
_LOW_PURITY = 0.8  # below this, a fifth of the mass is handed to the wrong type
_NEARLY_PURE = 0.98  # metacells built without labels reach this where types stand apart


def course_of_metacells(adata: AnnData, request: Request, metacell_key: str | None) -> Course:
    """Read a course, taking what the request leaves open from the record of its metacells."""
    earlier = layout.metacell_params(adata, metacell_key) or layout.metacell_params(adata, DEFAULT_KEY)
    if earlier is None or not earlier["automatic"]:
        return read_course(adata, request, earlier)
    course = read_course(adata, request, {**earlier, "spatial_key": None})  # space must be asked for on purpose
    if request.time_points is None and course.params["time_points"]:
        used, present = course.timeline.labels, time_codes(obs.column(adata, course.params["time_key"], "time_key"))[1]
        left_out = [label for label in present if label not in used]
        if any(map(str.isdigit, str(left_out))):  # a stray name such as "mixed" is rightly left out
            warn(
                f"As in the call before, only the time points {listing(used)} are used, which leaves "
                f"out {listing(left_out)}. Pass `time_points=` to choose them yourself."
            )
    return course


@dataclass
class MetacellChoice:
    """The metacells of one call, once `provide` has run.

    `key` is their column, `populations` the types or else what was found in the data, and `own_columns` what must be
    stored with the result. `misfits` are reasons to doubt metacells that the user brought.
    """

    adata: AnnData
    course: Course
    changes: Changes
    result_key: str
    key: str | None
    recipe: Recipe
    n_jobs: int | None
    partition: Partition = field(init=False)
    populations: obs.Labels | None = None
    own_columns: dict[str, Any] = field(default_factory=dict)
    given: bool = False
    misfits: list[str] = field(default_factory=list)

    def provide(self, *, within_types: bool, with_populations: bool) -> None:
        """Read or build the metacells."""
        adata, timeline = self.adata, self.course.timeline
        record = layout.metacell_params(adata, self.key or DEFAULT_KEY)
        if self.key is None:
            self.partition = grouping.single_cells(adata.obs_names, timeline)
        elif self.key == DEFAULT_KEY and not obs.has_column(adata, DEFAULT_KEY):
            self._build()
        else:
            labels = obs.labels(adata, self.key, "metacell_key")
            if self.key == DEFAULT_KEY and self._are_automatic(labels, record):
                self._reuse_or_build(labels, record)
            else:
                self._take(labels, record, within_types=within_types)
        check_size(timeline, [len(names) for names in self.partition.names], self._coarser)

        if self.course.types is not None:
            self.populations = self.course.types
        elif self.key is None or self.given:
            self.populations = self._recorded_populations(record or layout.metacell_params(adata, DEFAULT_KEY))
        if self.populations is None and with_populations:
            check_columns(adata, self.result_key, "metacells", [layout.population_column(self.result_key)])
            self._keep_populations(Builder(self.course, self.n_jobs).populations(self.recipe.seed))

    def warn_of_misfits(self, *, scattered: bool) -> None:
        """Say once what is wrong with the user's metacells, if they are `scattered` in the embedding or otherwise."""
        misfits = list(self.misfits)
        if self.given and scattered:
            misfits.append("their cells do not lie together in this embedding (do samples reuse their names?)")
        if misfits:
            warn(
                f"The metacells in obs[{self.key!r}] may not fit: {'; '.join(misfits)}. They are used as they are, "
                f"which can blur the transitions. {self._remedy}."
            )

    @property
    def _remedy(self) -> str:
        """Say how to get new metacells. `pp.metacells` overwrites its own, but not those of another tool."""
        if layout.metacell_params(self.adata, self.key) is None:
            return "Run `tm.pp.metacells` with a new `key_added`, and pass that as `metacell_key`"
        key_added = "" if self.key == DEFAULT_KEY else f" and `key_added={self.key!r}`"
        return f"Run `tm.pp.metacells` again, with the arguments of this call{key_added}"

    @property
    def _coarser(self) -> str:
        if self.key is None:
            return "Use metacells: leave out `metacell_key=None`, and raise `graining` if need be."
        return f"Use fewer metacells, by a larger `graining`{f'. {self._remedy}' if self.given else ''}."

    def _are_automatic(self, labels: obs.Labels, record: dict[str, Any] | None) -> bool:
        """Tell whether the default column holds what `tl.timo` built, or the remains of solved objects."""
        adata, entry = self.adata, self.adata.uns.get(DEFAULT_KEY)
        if record is None:
            keys = [name.removesuffix("_index") for name in adata.obs.columns if str(name).endswith("_index")]
            part_of_record = layout.is_ours(entry) and entry["params"].get("automatic")
            remains = part_of_record or any(is_left_over(adata, key) for key in keys)
            return bool(remains) and metacell_record.has_our_names(adata, DEFAULT_KEY, self.course)
        if not record["automatic"]:
            return False
        sizes = np.sort(np.bincount(labels.codes)[: len(labels.names) - labels.has_missing])
        edited = sizes.sum() == record["n_cells"] and not np.array_equal(sizes, record["sizes"])
        return not edited and metacell_record.has_our_names(adata, DEFAULT_KEY, self.course, record["prefixes"])

    def _may_be_joined(self, key: str, purity: float) -> bool:
        """Tell whether metacells without a record show signs of `pp.metacells`, and so have lost theirs."""
        traces = layout.is_ours(self.adata.uns.get(key)) or obs.has_column(self.adata, layout.population_column(key))
        return (traces or purity < _NEARLY_PURE) and metacell_record.has_our_names(self.adata, key, self.course)

    def _reuse_or_build(self, labels: obs.Labels, record: dict[str, Any] | None) -> None:
        if record is None:
            warn(
                f"The metacells in obs[{DEFAULT_KEY!r}] are left from results that are gone, as after "
                "`anndata.concat`, where unrelated ones share a name. New ones are built in their place."
            )
        elif record["graining"] == self.recipe.graining and record["digest"] == fingerprints.of_cells(self.course):
            self.populations = self._recorded_populations(record)
            if self.populations is not None or self.course.types is not None:
                note(f"using the metacells in obs[{DEFAULT_KEY!r}]")
                self.partition = grouping.from_labels(labels, self.course.timeline)
                return
        self._build()

    def _build(self) -> None:
        adata, course = self.adata, self.course
        metacell_record.check_key(adata, DEFAULT_KEY, course)
        kinds = np.zeros(adata.n_obs, np.int8) if course.types is None else course.types.codes
        sizes = (np.unique(kinds[cells], return_counts=True)[1] for cells in course.timeline.cells)
        planned = [int(grouping.planned(size, self.recipe.graining, each_on_its_own=True).sum()) for size in sizes]
        check_size(course.timeline, planned, self._coarser)
        note("building metacells")
        self.partition, found = Builder(course, self.n_jobs).build(self.recipe)
        others = [adata.uns[key]["params"] for key in layout.solved_keys(adata) if key != self.result_key]
        if obs.has_column(adata, DEFAULT_KEY) and any(DEFAULT_KEY in layout.input_columns(params) for params in others):
            self._keep_metacells()
            if found is not None:
                self._keep_populations(found)
        else:
            self.populations = metacell_record.record_metacells(
                course, self.changes, DEFAULT_KEY, self.recipe, self.partition, found, automatic=True
            )

    def _take(self, labels: obs.Labels, record: dict[str, Any] | None, *, within_types: bool) -> None:
        """Use the user's metacells, but for cells that are in none, and for mixed ones that `allowed` cannot take."""
        note(f"using the metacells in obs[{labels.key!r}]")
        course, self.given = self.course, True
        self.partition = grouping.from_labels(labels, course.timeline)
        loose = self._loose_cells(labels, built_here=record is not None and not record["automatic"])
        purity = self._purity(loose)
        divide = within_types and purity < 1
        if purity < _LOW_PURITY and not divide and course.types is not None:
            self.misfits.append(f"they mix the types of obs[{course.types.key!r}] (purity {purity:.0%})")
        if record is not None and not record["automatic"]:
            self._compare(record)
        elif record is None and self._may_be_joined(labels.key, purity):
            self.misfits.append("they have no record, as after `anndata.concat`, where unrelated ones share a name")
        if divide or any(map(len, loose)):
            check_columns(self.adata, self.result_key, "metacells", [self._own_key])
            builder = Builder(course, self.n_jobs)
            self.partition = builder.divided(self.partition, loose, self.recipe, by_type=within_types)
            self._keep_metacells()

    def _loose_cells(self, labels: obs.Labels, *, built_here: bool) -> list[Ints]:
        """Find each time point's cells that have no label, or the code that some tool gives its outliers."""
        timeline = self.course.timeline
        is_loose = np.array([_is_outlier_code(name) for name in labels.names])
        if labels.has_missing:
            is_loose[-1] = True
            missing = [labels.codes[cells] == len(is_loose) - 1 for cells in timeline.cells]
            if (built_here and any(map(np.any, missing))) or any(map(np.all, missing)):
                raise InputError(
                    f"{sum(map(np.count_nonzero, missing))} cells have no metacell in obs[{labels.key!r}]. "
                    f"{self._remedy}, or leave out time points that have none with `time_points=`."
                )
        loose: list[Ints] = [np.flatnonzero(is_loose[labels.codes[cells]]) for cells in timeline.cells]
        if n_loose := sum(map(len, loose)):
            warn(
                f"{n_loose} cells have no label in obs[{labels.key!r}], or that of an outlier "
                f"({listing(labels.names[is_loose], 5)}). They get metacells of their own, "
                f"in obs[{self._own_key!r}]; remove them first if they are debris."
            )
        return loose

    def _purity(self, loose: list[Ints]) -> float:
        """Give the share of cells that have their metacell's commonest type, where a time point has it least."""
        if (types := self.course.types) is None:
            return 1.0
        shares = []
        for cells, codes, rows in zip(self.course.timeline.cells, self.partition.codes, loose, strict=True):
            codes, kinds = np.delete(codes, rows), np.delete(types.codes[cells], rows)
            if len(codes):
                shares.append(sparse_counts(codes, kinds).max(axis=1).sum() / len(codes))
        return float(min(shares, default=1))

    def _compare(self, record: dict[str, Any]) -> None:
        """Note how this call differs from that of `pp.metacells`."""
        now = self.course.params
        then_keys, now_keys = (set(np.ravel(params["rep_keys"])) for params in (record, now))
        if then_keys.isdisjoint(now_keys):
            self.misfits.append(f"they were built in {listing(sorted(then_keys))}, not in {listing(sorted(now_keys))}")
        if now["spatial_key"] not in (None, record["spatial_key"]):
            self.misfits.append(f"they were built without the positions in {now['spatial_key']!r}")
        if self.recipe.graining not in (None, record["graining"]):
            self.misfits.append(f"they were not built with `graining={self.recipe.graining:g}`")
        if sum(map(len, self.course.timeline.cells)) > record.get("n_cells", np.inf):
            self.misfits.append("cells were added since, and after `anndata.concat` unrelated metacells share a name")

    def _recorded_populations(self, record: dict[str, Any] | None) -> obs.Labels | None:
        """Read the populations that were found with some metacells, if they cover this course."""
        if record is None or not obs.has_column(self.adata, record["population_key"]):
            return None
        labels = obs.labels(self.adata, record["population_key"], "groupby")
        uncovered = labels.has_missing and any(
            labels.codes[cells].max() == len(labels.names) - 1 for cells in self.course.timeline.cells
        )
        return None if uncovered else labels

    @property
    def _own_key(self) -> str:
        return f"{self.result_key}_{DEFAULT_KEY}"

    def _keep_metacells(self) -> None:
        self.key = self._own_key
        self.own_columns[self.key] = metacell_record.metacell_column(self.course, self.partition)

    def _keep_populations(self, found: Ints) -> None:
        key = layout.population_column(self.result_key)
        self.populations, self.own_columns[key] = metacell_record.found_populations(key, found)


def _is_outlier_code(name: object) -> bool:
    text = str(name).strip().casefold()
    return text in _OUTLIER_NAMES or (text.startswith("-") and text[1:].removesuffix(".0").isdigit())

"""One time point of a pair problem: its metacells, and the cells that they are made of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, group_means, totals
from timo_sc._core.transport.solver import Marginal


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """Cells with all that is known of them. The fields from `centroids` to `family` are by metacell, the rest by cell.

    `cells` are positions in the user's object, by which any other label can be looked up. A cell counts as often
    as its weight says, or once without `weights`; a metacell may be left empty.
    """

    cells: Ints
    metacell: Ints
    centroids: Floats
    population: Ints
    maturity: Floats | None = None
    family: Ints | None = None
    #: Needed only to weigh the cells anew.
    points: Floats | None = None
    prior: Floats | None = None
    positions: Floats | None = None
    clones: sparse.csr_array | None = None
    weights: Floats | None = None

    @property
    def n_metacells(self) -> int:
        """The number of metacells, empty ones included."""
        return len(self.population)

    @cached_property
    def sizes(self) -> Floats:
        """The number of cells in each metacell."""
        return totals(self.metacell, self.weights, self.n_metacells)

    @cached_property
    def marginal(self) -> Marginal:
        """The metacells as the solver takes them."""
        mass = self.sizes
        if self.prior is not None:
            expected = self.prior if self.weights is None else self.prior * self.weights
            mass = totals(self.metacell, expected, self.n_metacells) if expected.any() else mass
        shares = self.sizes / self.sizes.sum()
        return Marginal(self.centroids, mass / mass.sum(), shares, self.population, self.maturity, self.family)

    def means(self, values: Floats) -> Floats:
        """Average rows of the cells by metacell. An empty one gets 0."""
        return group_means(values, self.metacell, self.n_metacells, self.weights)

    def take(self, rows: Ints) -> Snapshot:
        """Keep some cells, in this order."""
        by_cell = {
            name: getattr(self, name)
            for name in ("cells", "points", "metacell", "prior", "positions", "clones", "weights")
        }
        return self._changed(**{name: values[rows] for name, values in by_cell.items() if values is not None})

    def reweighted(self, weights: Floats) -> Snapshot:
        """Count each cell so many times."""
        return self._changed(weights=weights)

    def _changed(self, **by_cell: Any) -> Snapshot:
        changed = replace(self, **by_cell)
        assert changed.points is not None
        return replace(changed, centroids=changed.means(changed.points))

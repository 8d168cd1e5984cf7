"""The parameters of a transport problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .cost import Scaling

#: Much lower, and the penalty on maturing is met by growing the youngest and the oldest types at the cost of those
#: between. Much higher, and true growth between related types is lost.
_WITHIN_FAMILY = 1.0


@dataclass(frozen=True, kw_only=True)
class Model:
    """What is minimised, and how closely. `solver` states the objective."""

    epsilon: float
    lambda1: float
    lambda2: float
    max_growth: float = math.inf
    remove_drift: bool = False
    maturation: float = 0.0
    #: Whether clones are corrected for a sister not being an ancestor. The solver does not read it.
    correct_sisters: bool = True
    #: Whether cells and spans are followed through diffuse couplings. Nor does it read this.
    diffuse: bool = False
    scale_cost: Scaling = "mean"
    tol: float = 1e-9
    max_iter: int = 2_000

    @property
    def uses_populations(self) -> bool:
        """Whether it matters which population a metacell belongs to."""
        return self.lambda2 != self.lambda1 or self.max_growth < math.inf or self.maturation > 0

    @property
    def lambda_family(self) -> float:
        """The price of growth between the populations of a family."""
        return max(self.lambda1, min(_WITHIN_FAMILY, self.lambda2)) if self.maturation else self.lambda1

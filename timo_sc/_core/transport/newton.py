"""The Newton direction of the semi-dual."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from timo_sc._core.arrays import Floats

from .penalty import Optimum

#: Sources. Below the first a factorisation beats conjugate gradients; above the second it takes over 128 MB.
_FACTORISE_UP_TO, _NEVER_FACTORISE_ABOVE = 300, 4_000


def newton_step(kernel: Floats | sparse.csr_array, u: Floats, v: Floats, mass: Floats, wanted: Optimum) -> Floats:
    """Solve for the step in log u, damped in proportion to the residual. `v` is already divided by √q.

    The Hessian is diag(mass) - Sᵀ S with S = diag(v) K diag(u), plus the curvature of the penalty.
    """
    gradient, n = mass - wanted.mass, len(mass)
    diagonal = mass + (1e-12 + 0.01 * np.abs(gradient).sum()) * (mass + wanted.mass) + 1e-30
    scale = 1 / np.sqrt(diagonal + wanted.growth.own_curvature())
    # Adding a constant to log u changes nothing; a term along the mass fixes that freedom.
    diagonal, anchor, pull = diagonal * scale**2, mass * scale, wanted.mass * scale
    shares = kernel * v[:, None] * (u * scale)
    shares = shares if isinstance(shares, np.ndarray) else sparse.csr_array(shares)

    if n > _FACTORISE_UP_TO:
        transposed = shares.T

        def product(x: Floats) -> Floats:
            return diagonal * x - transposed @ (shares @ x) + pull * wanted.response(scale * x) + anchor * (anchor @ x)

        last_resort = n > _NEVER_FACTORISE_ABOVE
        operator = LinearOperator((n, n), product, dtype=float)
        solution, failed = cg(operator, scale * gradient, rtol=1e-3, maxiter=2_000 if last_resort else n // 10)
        if last_resort or not failed:
            return np.asarray(-scale * solution)

    hessian = wanted.response(np.diag(scale)) * pull[:, None]
    hessian += np.outer(anchor, anchor) - _gram(shares)
    hessian[np.diag_indices(n)] += diagonal
    hessian[np.abs(hessian) < 1e-20] = 0
    try:
        return np.asarray(-scale * linalg.cho_solve(linalg.cho_factor(hessian, overwrite_a=True), scale * gradient))
    except linalg.LinAlgError:  # not positive by rounding: the Sinkhorn step that follows must do
        return np.zeros(n)


def _gram(shares: Floats | sparse.csr_array) -> Floats:
    if isinstance(shares, sparse.csr_array) and shares.nnz <= 0.03 * shares.shape[0] * shares.shape[1]:
        return np.asarray((shares.T @ shares).toarray())
    dense = shares if isinstance(shares, np.ndarray) else shares.toarray()
    dense[dense < 1e-100] = 0
    return np.asarray(dense.T @ dense)

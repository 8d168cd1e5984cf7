"""Reading what earlier formats stored as if it were of the present one. The stored entry stays as it is."""

from __future__ import annotations

from typing import Any

import numpy as np

from timo_sc._data.embedding import Choice
from timo_sc._data.space import DEFAULT_WEIGHT
from timo_sc._model.options import ModelOptions


def metacell_params_from_1(params: dict[str, Any]) -> dict[str, Any]:
    """Format 1 does not say who built the metacells, so they count as built on purpose."""
    return {**_course_from_1(params, 1), "automatic": False}


def result_from_1(
    params: dict[str, Any], couplings: list[dict[str, Any]]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Format 1 has only the paper's model, and no evidence but a prior."""
    options = ModelOptions(**{name: params[name] for name in ("epsilon", "lambda1", "scale_cost", "tol", "max_iter")})
    absent = dict.fromkeys(("graining", "clone_key", "allowed"))
    added = {"rotation": None, "spatial_agreement": np.nan, "clone_share": 0.0, "continuum_growth": np.nan}
    return (
        {**_course_from_1(params, len(couplings)), **options.params, **absent},
        [{**pair, **added, "drift": np.zeros(pair["source_centroids"].shape[1])} for pair in couplings],
    )


def result_from_2(
    params: dict[str, Any], couplings: list[dict[str, Any]]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Format 2 knows nothing of maturity, so its robust model is today's with `maturation=0`."""
    overridden = {**params["overridden"], "maturation": params["model"] == "robust"}
    sides = [f"{side}_{name}" for side in ("source", "target") for name in ("population", "positions")]
    added = {"maturity_price": 0.0, **dict.fromkeys(["maturity", *sides])}
    return (
        {**params, "maturation": 0.0, "before_format_3": True, "overridden": overridden},
        [{**pair, **added} for pair in couplings],
    )


def _course_from_1(params: dict[str, Any], n_pairs: int) -> dict[str, Any]:
    per_pair = not isinstance(params["use_rep"], str)
    keys: list[tuple[str, ...]] = (
        [(key,) for key in params["use_rep"]] if per_pair else [(params["use_rep"],)] * n_pairs
    )
    choice = Choice(keys, None, params["n_pcs"], per_pair)
    return {**params, **choice.params, "spatial_key": None, "spatial_weight": DEFAULT_WEIGHT}

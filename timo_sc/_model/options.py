"""The model that the user asks for: a preset, and the options that override it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from timo_sc._core.transport.model import Model
from timo_sc._data import arguments

#: What each preset sets. `lambda2` is raised to `lambda1` where that is larger. docs/method.md gives the reasons.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"remove_drift": False, "lambda2": 0.0, "max_growth": math.inf, "maturation": 0.0},
    "robust": {"remove_drift": True, "lambda2": 3.0, "max_growth": 10.0, "maturation": 100.0},
}


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments of `tl.timo` that make the model, as they were given. None leaves an option to the preset."""

    model: str = "paper"
    epsilon: float
    lambda1: float
    lambda2: float | None = None
    max_growth: float | None = None
    remove_drift: bool | None = None
    maturation: float | None = None
    scale_cost: Any = Model.scale_cost
    tol: float = Model.tol
    max_iter: int = Model.max_iter
    #: A result of format 1 or 2 keeps the clones and the fates of its time.
    before_format_3: bool = False

    def resolved(self) -> Model:
        """Check the options, and fill in the preset."""
        arguments.choice("model", self.model, PRESETS)
        preset = PRESETS[self.model]
        chosen = {name: value if getattr(self, name) is None else getattr(self, name) for name, value in preset.items()}
        lambda1 = arguments.positive("lambda1", self.lambda1, infinite=True)
        lambda2 = max(preset["lambda2"], lambda1) if self.lambda2 is None else self.lambda2
        return Model(
            epsilon=arguments.positive("epsilon", self.epsilon),
            lambda1=lambda1,
            lambda2=arguments.positive("lambda2", lambda2, infinite=True),
            max_growth=arguments.factor("max_growth", chosen["max_growth"]),
            remove_drift=arguments.switch("remove_drift", chosen["remove_drift"]),
            maturation=arguments.within("maturation", chosen["maturation"], 0),
            correct_sisters=not self.before_format_3,
            diffuse=self.model == "robust" and not self.before_format_3,
            scale_cost=arguments.scaling(self.scale_cost),
            tol=arguments.positive("tol", self.tol),
            max_iter=arguments.count("max_iter", self.max_iter),
        )

    @property
    def params(self) -> dict[str, Any]:
        """The values in force, and which of the preset's were given by hand."""
        overridden = {name: getattr(self, name) is not None for name in PRESETS["paper"]}
        in_force = asdict(self.resolved())
        return {**{name: in_force.get(name, given) for name, given in asdict(self).items()}, "overridden": overridden}

    @classmethod
    def recorded(cls, params: Mapping[str, Any]) -> ModelOptions:
        """Undo `params`."""
        return cls(
            **{field.name: params[field.name] for field in fields(cls) if params["overridden"].get(field.name, True)}
        )

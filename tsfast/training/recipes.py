"""How a model is trained. The papers' choices are data, in recipes.toml."""

import dataclasses
import math
import tomllib
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast.data import Series
from tsfast.ops.core import checks

_TABLE = tomllib.loads(resources.files(__package__).joinpath("recipes.toml").read_text("utf-8"))


@dataclass(frozen=True)
class Recipe:
    """Adam with early stopping on validation MSE.

    The rate is `learning_rate`, times `first_epoch_factor` in the first epoch, times `decay` for
    each epoch after `hold_epochs`; or with `cosine`, half a cosine over all epochs; or with
    `warm_up`, one cycle that rises from a 25th for that share of the epochs. Constrained
    frequencies follow the same curve from `frequency_rate`. `options` are arguments of the model.
    """

    epochs: int = 30
    patience: int = 3
    batch_size: int = 32
    learning_rate: float = 1e-3
    frequency_rate: float = 1e-5
    first_epoch_factor: float = 1.0
    hold_epochs: int = 2
    decay: float = 0.5
    cosine: bool = False
    loss: str = "mse"
    alpha: float = 0.75
    options: dict[str, Any] = field(default_factory=dict)
    warm_up: float = 0.0

    def __post_init__(self) -> None:
        checks.positive(epochs=self.epochs, patience=self.patience, batch_size=self.batch_size)
        checks.choice("loss", self.loss, ("mse", "frequency", "mixture"))
        checks.fraction("alpha", self.alpha)
        checks.fraction("warm_up", self.warm_up)
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate must be positive, got {self.learning_rate}")

    def changed(self, options: dict[str, Any] | None = None, **fields: Any) -> "Recipe":
        """A copy with these fields, and with these model options added."""
        return dataclasses.replace(self, **fields, options={**self.options, **(options or {})})

    def rate_factor(self, epoch: int) -> float:
        """The factor on every learning rate in this epoch, counted from 1."""
        if self.warm_up:
            past = (epoch - 0.5) / self.epochs - self.warm_up
            phase_length = 1 - self.warm_up if past > 0 else self.warm_up
            height = (1 + math.cos(math.pi * past / phase_length)) / 2
            return height if past > 0 else 0.04 + 0.96 * height
        if self.cosine:
            return (1 + math.cos(math.pi * (epoch - 1) / self.epochs)) / 2
        if epoch == 1:
            return self.first_epoch_factor
        return self.decay ** max(0, epoch - self.hold_epochs)

    def criterion(self, pred: Tensor, target: Tensor) -> Tensor:
        if self.loss == "frequency":
            return ops.frequency_loss(pred, target, self.alpha)
        return (ops.mixture_loss if self.loss == "mixture" else F.mse_loss)(pred, target)


def recipe_for(model: str, file: str = "", pred_len: int = 0) -> Recipe:
    """The paper's recipe for a model, on the benchmark file of that name if it is one."""
    facts = {"model": model, "file": file.lower(), "pred_len": pred_len}
    recipe = Recipe()
    for entry in _TABLE["recipe"]:
        if all(facts[key] in values for key, values in entry["when"].items()):
            recipe = recipe.changed(**{key: entry[key] for key in entry if key != "when"})
    return recipe


def split_for(series: Series) -> tuple[int, ...] | None:
    """The papers' split, if the series is a benchmark file that has one, and is whole."""
    split = _TABLE["splits"].get(series.name.lower())
    return tuple(split) if split and sum(split) <= len(series.values) else None


def is_scored_unmended(series: Series) -> bool:
    """Whether this is a benchmark file whose gaps and sentinels the papers leave as they are."""
    rows, channels = _TABLE["unmended"].get(series.name.lower(), (0, 0))
    return len(series.columns) == channels and abs(len(series.values) - rows) < rows // 1000

"""The training loop."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from tsfast.backends.cuda_graph import Graphed
from tsfast.data.windows import Batch, Windows
from tsfast.training import ranks
from tsfast.training.recipes import Recipe
from tsfast.training.schedule import two_speed_groups
from tsfast.training.scoring import score


class DivergedError(ArithmeticError):
    """Training produced NaN or infinity."""


def training_loss(model: nn.Module, batch: Batch, recipe: Recipe) -> Tensor:
    pred, target, observed = batch.scored(model(batch.x, batch.time).to(batch.target.dtype))
    if observed is not None:  # a filled value gives no gradient
        target = torch.where(observed, target, pred.detach())
    loss = recipe.criterion(pred, target)
    extra = getattr(getattr(model, "module", model), "aux_loss", None)
    return loss if extra is None else loss + extra


class Trainer:
    """Trains a model in place, and leaves it with the weights of its best validation epoch.

    Each epoch seeds itself from the run's seed, its number and the rank. So the state between two
    epochs is just `tensors()` and `history`, and a resumed run repeats an uninterrupted one.
    With `cuda_graph`, forward and backward are replayed as a CUDA graph (docs/gpu.md).
    """

    def __init__(
        self,
        model: nn.Module,
        windows: Windows,
        recipe: Recipe,
        seed: int = 0,
        autocast: bool = False,
        progress: bool = False,
        cuda_graph: bool = False,
    ) -> None:
        self.model, self.windows, self.recipe, self.seed = model, windows, recipe, seed
        self.device = windows.values.device
        self.autocast = torch.autocast(
            self.device.type, torch.bfloat16, autocast, cache_enabled=not cuda_graph
        )
        self.quiet = not progress or ranks.rank() > 0
        groups = two_speed_groups(model, recipe.learning_rate, recipe.frequency_rate)
        fused = self.device.type in ("cpu", "cuda")
        self.optimizer = torch.optim.Adam(groups, lr=recipe.learning_rate, fused=fused)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.parallel = model
        if ranks.world_size() > 1:
            self.parallel = nn.parallel.DistributedDataParallel(model)
        self.trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.graphed = Graphed(self._gradients, lambda: [*model.buffers()]) if cuda_graph else None
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Tensor] = {}

    @property
    def best_epoch(self) -> int:
        scores = [epoch["validation_mse"] for epoch in self.history]
        return scores.index(min(scores)) + 1 if scores else 0

    def fit(self, after_epoch: Callable[[], None] = lambda: None) -> None:
        recipe, done = self.recipe, len(self.history)
        with tqdm(desc="epochs", total=recipe.epochs, initial=done, disable=self.quiet) as bar:
            while done < recipe.epochs and done - self.best_epoch < recipe.patience:
                done += 1
                loss = self._train_epoch(done)
                mse = self.score(self.windows.validation)["mse"]
                if not math.isfinite(loss + mse):
                    raise DivergedError(
                        f"training diverged in epoch {done} (loss {loss}, validation MSE {mse}); "
                        "try a lower learning rate"
                    )
                self.history.append({"loss": loss, "validation_mse": mse})
                if self.best_epoch == done:
                    self.best = {k: v.clone() for k, v in self.model.state_dict().items()}
                after_epoch()
                bar.set_postfix(loss=f"{loss:.4f}", validation=f"{mse:.4f}", refresh=False)
                bar.update()
        self.model.load_state_dict(self.best)
        self.model.eval()

    def _train_epoch(self, epoch: int) -> float:
        seeds = np.random.SeedSequence([self.seed, epoch]).generate_state(ranks.world_size() + 1)
        shuffle = torch.Generator().manual_seed(int(seeds[0]))
        torch.manual_seed(int(seeds[1 + ranks.rank()]))
        for group, rate in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = rate * self.recipe.rate_factor(epoch)
        train = self.windows.train
        order = train[torch.randperm(len(train), generator=shuffle)]
        # As in all the papers, an incomplete last batch is dropped: its noisy gradient would move
        # the weights just before they are validated.
        order = order[: len(order) - len(order) % self.recipe.batch_size or None]
        total = torch.zeros((), device=self.device)
        self.parallel.train()
        batches = order.split(self.recipe.batch_size)
        for rows in tqdm(batches, desc="batches", leave=False, disable=self.quiet or None):
            # A rank left without windows must still join the gradient exchange, with weight zero.
            own = ranks.own_part(rows)
            batch = self.windows.batch(own if len(own) else rows)
            loss = self._differentiate(batch, len(own) * ranks.world_size() / len(rows))
            self.optimizer.step()
            total.add_(loss.detach(), alpha=len(own))
        if ranks.world_size() > 1:  # every rank validates with the running statistics of rank 0
            for buffer in self.model.buffers():
                torch.distributed.broadcast(buffer, 0)
        return float(ranks.total(total)) / len(order)

    def _differentiate(self, batch: Batch, weight: float) -> Tensor:
        """Returns the loss, and leaves the gradients of `weight` times that in the parameters."""
        if self.graphed:
            loss, gradients = self.graphed(*batch)
            for parameter, gradient in zip(self.trained, gradients, strict=True):
                parameter.grad = gradient
            return loss
        with self.autocast:
            loss = training_loss(self.parallel, batch, self.recipe)
        self.optimizer.zero_grad()
        (loss if weight == 1 else loss * weight).backward()
        return loss

    def _gradients(self, *batch: Any) -> tuple[Tensor, list[Tensor | None]]:
        """The step that a graph holds. The optimizer stays outside, where its rate can change."""
        with self.autocast:
            loss = training_loss(self.model, Batch(*batch), self.recipe)
        found = torch.autograd.grad(loss, self.trained, allow_unused=True)
        return loss.detach(), [None if x is None else x.contiguous() for x in found]

    def score(self, rows: Tensor) -> dict[str, float]:
        with self.autocast:
            return score(self.model, self.windows, rows, self.recipe.batch_size)

    def tensors(self) -> dict[str, Tensor]:
        parts = {"model": self.model.state_dict(), "best": self.best}
        parts |= {f"adam{i}": state for i, state in self.optimizer.state_dict()["state"].items()}
        return {f"{part}/{key}": value for part in parts for key, value in parts[part].items()}

    def restore(self, tensors: dict[str, Tensor], history: list[dict[str, float]]) -> None:
        parts: dict[str, Any] = {}
        for name, value in tensors.items():
            part, key = name.split("/", 1)
            parts.setdefault(part, {})[key] = value
        self.model.load_state_dict(parts.pop("model"))
        self.best, self.history = parts.pop("best"), history
        state = {int(part.removeprefix("adam")): values for part, values in parts.items()}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state})

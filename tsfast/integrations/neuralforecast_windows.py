"""Gathers only the windows that a neuralforecast training step samples.

The library copies every window of every series at each step, and then draws a few. Here the windows
stay a view, and running sums tell which have enough observed values. The library's own code still
draws the indices, so equal random states give equal batches. Fused dropout leaves another random
state than torch's does, so in a model with dropout the later batches differ.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import neuralforecast
import torch
import torch.nn.functional as F
from neuralforecast.common._base_model import BaseModel
from torch import Tensor

KNOWN_VERSIONS = ("3.3.",)
GATHERED = "neuralforecast: gathered only the windows that it sampled"
_KEPT = "neuralforecast: its own window sampling was kept"
_CHECKED_WINDOWS = 512


class Rows:
    """Stands for a tensor with one row for each window. Only indexing by a tensor is supported."""

    def __init__(self, gather: Callable[[Tensor], Tensor], device: torch.device) -> None:
        self._gather, self.device = gather, device

    def __getitem__(self, index: Tensor) -> Tensor:
        return self._gather(index)


class Windows(NamedTuple):
    """What the library's `_create_windows` returns."""

    temporal: Rows
    static: Rows | Tensor | None
    static_names: Any
    usable: Tensor  # the numbers of the windows that may be drawn
    weights: Rows | None
    temporal_names: Any


def _usable(model: Any, observed: Tensor) -> Tensor:
    """`observed` is `[series, steps]`."""
    observed = observed.sum(0, keepdim=True) if model.MULTIVARIATE else observed
    exact = torch.float32 if observed.is_mps else torch.float64
    totals = F.pad(observed.cumsum(1, dtype=exact), (1, 0))
    ends = totals.unfold(1, model.input_size + model.h + 1, model.step_size)
    first, middle, last = ends[..., 0], ends[..., model.input_size], ends[..., -1]

    def fewest(steps: int, fraction: float) -> int:
        return max(1, int(steps * fraction * model.n_series))

    enough = middle - first >= fewest(model.input_size, model.min_insample_fraction)
    if model.h > 0:
        enough &= last - middle >= fewest(model.h, model.min_outsample_fraction)
    return enough.flatten().nonzero()[:, 0]


def training_windows(model: Any, batch: dict[str, Any]) -> Windows | None:
    """None where the library would raise an error."""
    names, series, static = batch["temporal_cols"], batch["temporal"], batch.get("static")
    held_out = model.val_size + model.test_size
    series = series[..., :-held_out] if held_out > 0 else series
    series = F.pad(series, model.padder_train.padding, value=model.padder_train.value)
    if series.shape[2] < model.input_size + model.h:
        return None
    usable = _usable(model, series[:, names.get_loc("available_mask")])
    every = series.unfold(2, model.input_size + model.h, model.step_size)
    count = every.shape[2]  # for each series

    def gather(index: Tensor) -> Tensor:
        """`[windows, steps, columns, series]`."""
        if model.MULTIVARIATE:
            return every.permute(2, 3, 1, 0)[index]
        return every[index // count, :, index % count].mT.contiguous()[..., None]

    temporal, weights = Rows(gather, series.device), None
    if "sample_weight" in names:
        column = names.get_loc("sample_weight")
        others = [i for i in range(len(names)) if i != column]
        temporal = Rows(lambda i: gather(i)[:, :, others], series.device)
        ahead = slice(None), slice(model.input_size, None), slice(column, column + 1)
        weights, names = Rows(lambda i: gather(i)[ahead].mean(1), series.device), names[others]
    if static is not None and not model.MULTIVARIATE:
        static = Rows(lambda index: batch["static"][index // count], series.device)
    found = Windows(temporal, static, batch.get("static_cols"), usable, weights, names)
    return found if len(usable) else None


def _agree(ours: Windows, theirs: tuple[Any, ...]) -> bool:
    index = ours.usable[:: len(ours.usable) // _CHECKED_WINDOWS + 1]

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, Rows):
            a, b = a[index], b[index]
        if isinstance(a, Tensor):
            return a.shape == b.shape and torch.allclose(a, b, 1e-6, 0, equal_nan=True)
        return a is b or list(a) == list(b)

    return len(ours) == len(theirs) and all(map(same, ours, theirs))


@contextlib.contextmanager
def installed(note: Callable[[str], None]) -> Iterator[None]:
    version = neuralforecast.__version__
    if not version.startswith(KNOWN_VERSIONS):
        note(f"{_KEPT}, as version {version} is unknown")
        yield
        return
    original = BaseModel._create_windows
    verdicts: dict[Any, bool] = {}

    def create_windows(model: Any, batch: Any, step: str) -> Any:
        readers = [getattr(model, name) for name in ("training_step", "_sample_windows")]
        is_unmodified = all(x.__module__ == BaseModel.__module__ for x in readers)
        if step != "train" or not is_unmodified:
            return original(model, batch, step)
        sizes = model.input_size, model.h, model.step_size, model.val_size, model.test_size
        kind = type(model), sizes, tuple(batch["temporal_cols"]), batch.get("static") is None
        if verdicts.get(kind):
            return training_windows(model, batch) or original(model, batch, step)
        theirs = original(model, batch, step)
        if kind not in verdicts:
            verdicts[kind] = False
            with contextlib.suppress(Exception):
                ours = training_windows(model, batch)
                verdicts[kind] = ours is not None and _agree(ours, theirs)
            note(GATHERED if verdicts[kind] else f"{_KEPT}, as tsfast's gave another batch")
        return theirs

    with mock.patch.object(BaseModel, "_create_windows", create_windows):
        yield

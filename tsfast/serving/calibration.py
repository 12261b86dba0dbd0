"""Chooses each linear layer's precision by the error that it adds to the example's results."""

import collections
import functools
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.ops.core.children import is_unmodified
from tsfast.rewrite.capture import structure
from tsfast.runtime.compare import relative_error
from tsfast.serving.packing import Packed, pack
from tsfast.serving.rounded import RoundedLinear, rounded_linear
from tsfast.serving.snapshot import copy_of

_FEWEST_WEIGHTS, _MOST_INPUTS = 1 << 12, 1 << 17  # more inputs could overflow an integer sum
_LIMITS = {"bfloat16": 1e-2, "int8": 2e-2}  # of the error, relative to a result's spread
_SLACK_FOR_A_SLICE = 5
_BYTES = {"float32": 4, "bfloat16": 2, "int8": 1}  # a matmul's time follows them too
_READING = 16  # a weight takes as long to read as to multiply by so many rows
# A layer gets more bits if its share of the squared error is so many times the share of time that
# they cost. The later prices are for a model that is still over the limit.
_PRICES = {"bfloat16": (12, 2, 0.3, 0.03, 0), "int8": (3, 1, 0.2, 0.03, 0)}

Choices = dict[str, Packed]  # by the layer's name, or by the kind of weights


def _results(model: nn.Module, example: Any, traced: bool = False) -> list[Tensor]:
    """Runs the model on a copy of the example, and leaves the random state as it was."""
    args, kwargs = example.copied()
    with torch.random.fork_rng([]), torch.set_grad_enabled(traced):
        structure.flatten(model(*args, **kwargs), results := list[Tensor]())
    return [x.float() for x in results if x.numel() and not x.is_complex()]


def _spread(y: Tensor) -> float:
    """The norm around the mean, which would hide any error. For a few values, the plain norm."""
    y = y.detach()[y.isfinite()]
    return max(float((y - y.mean()).norm()), float(y.norm()) / (20 if len(y) > 16 else 1), 1e-30)


def _is_within(found: Tensor, wanted: Tensor, limit: float) -> bool:
    """Checks the whole, and more loosely each slice, as a channel may have its own units."""
    exact = wanted.nan_to_num(0, 0, 0)
    if not relative_error(found, wanted) * exact.norm() <= limit * _spread(wanted):
        return False
    errors = found.nan_to_num(0, 0, 0) - exact
    for axis in (axis for axis, n in enumerate(exact.shape) if exact.numel() >= 16 * n):
        y, error = (x.movedim(axis, 0).flatten(1) for x in (exact, errors))
        spreads = (y - y.mean(1, True)).norm(dim=1).maximum(y.norm(dim=1) / 20)
        if (error.norm(dim=1) > _SLACK_FOR_A_SLICE * limit * spreads).any():
            return False
    return True


def _harms(model: nn.Module, example: Any, options: dict[str, Choices], traced: bool) -> Any:
    """For each layer that runs: the squared error that each option adds, and its multiply-adds.

    One backward pass from a random direction shows how much of a layer's error reaches the
    results. Without it, all is taken to reach them.
    """
    calls, taps, work = [], [], collections.Counter[str]()

    def observe(name: str, layer: Any, args: Any, kwargs: Any, y: Tensor) -> Tensor:
        x = (*args, *kwargs.values())[0].reshape(-1, layer.in_features)
        with torch.no_grad():
            found = [rounded_linear(x, layer.bias, y.shape[-1], *w) for w in options[name].values()]
            errors = (torch.stack(found) - y.reshape(len(x), y.shape[-1])).float().flatten(1) ** 2
        work[name] += (len(x) + _READING) * layer.weight.numel()
        calls.append((name, errors if traced else errors / _spread(y) ** 2))
        taps.append(y.new_zeros(()).expand(y.shape).requires_grad_(traced))
        return y + taps[-1]

    probe = copy_of(model).requires_grad_(False)
    for name in options:
        hook = functools.partial(observe, name)
        probe.get_submodule(name).register_forward_hook(hook, with_kwargs=True)
    results, random = _results(probe, example, traced), torch.Generator().manual_seed(0)
    reach: Any = [torch.ones(1)] * len(calls)
    if traced:
        ends = [(y * torch.randn(y.shape, generator=random)).nansum() / _spread(y) for y in results]
        reach = torch.autograd.grad(torch.stack(ends).sum(), taps, materialize_grads=True)
    harms: Any = collections.defaultdict(float)
    for (name, errors), factor in zip(calls, reach, strict=True):
        harms[name] += (errors * factor.float().flatten() ** 2).nan_to_num(0).sum(1).double()
    return harms, work


def _converted(model: nn.Module, chosen: Choices) -> nn.Module:
    for name, packed in chosen.items():
        layer: Any = model.get_submodule(name)
        RoundedLinear.convert(layer, packed, layer.weight.dtype)
    return model


def _options(model: nn.Module, kinds: list[str], rounds: bool) -> dict[str, Choices]:
    """For the large, unmodified `nn.Linear` layers. Those that share a weight go on sharing it."""

    @functools.cache
    def of(weight: Tensor) -> Choices:
        is_large = weight.numel() >= _FEWEST_WEIGHTS and min(weight.shape) >= 16
        fits = weight.dtype != torch.float64 and weight.shape[1] <= _MOST_INPUTS
        is_usable = is_large and fits and weight.isfinite().all()
        return {kind: pack(weight.detach().T[None], kind, rounds) for kind in kinds if is_usable}

    layers = {name: x for name, x in model.named_modules() if is_unmodified(x, nn.Linear)}
    return {name: of(x.weight) for name, x in layers.items() if of(x.weight)}


def round_weights(model: nn.Module, example: Any, weights: str, rounds: bool) -> str:
    """Converts the model in place, for the example's `Request`. Returns the report's line."""
    kinds = ["bfloat16", "int8"][: 1 + (weights == "int8")]
    options, wanted = _options(model, kinds, rounds), _results(copy_of(model), example)
    try:
        with torch.enable_grad():
            harms, work = _harms(model, example, options, traced=True)
    except RuntimeError:  # it has no gradient, or works in a way that autograd refuses
        harms, work = _harms(model, example, options, traced=False)
    all_harm, all_work = sum(float(x[-1]) for x in harms.values()), sum(work.values())

    def best(name: str, price: float) -> str:
        harm = {"float32": 0, **dict(zip(kinds, harms[name].tolist(), strict=True))}
        per_byte = price * max(all_harm, 1e-30) * work[name] / all_work / _BYTES[weights]
        return min(harm, key=lambda kind: harm[kind] + per_byte * _BYTES[kind])

    for price in _PRICES[weights]:  # the last leaves every layer in float32
        picked = {name: best(name, price) for name in harms}
        chosen = {name: options[name][kind] for name, kind in picked.items() if kind in kinds}
        try:
            found = _results(_converted(copy_of(model), chosen), example)
        except RuntimeError:  # such as from a gradient that it takes through a rounded layer
            continue
        pairs = [*zip(found, wanted, strict=False)]
        if all(_is_within(a, b, _LIMITS[weights]) for a, b in pairs):
            break
    _converted(model, chosen)
    counts = collections.Counter(picked.get(name, "float32") for name in options)
    layers = ", ".join(f"{counts[kind]} in {kind}" for kind in reversed(_BYTES) if counts[kind])
    error = relative_error(*pairs[0]) if pairs else 0
    return (
        f"{weights} weights{' and activations' * rounds}. Large linear layers: {layers or 'none'}. "
        f"On the example, the relative error of the result is {error:.1e}."
    )

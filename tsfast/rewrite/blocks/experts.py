"""A mixture of experts, written as a loop over a `ModuleList` of MLPs."""

import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsfast.host import private
from tsfast.rewrite.blocks.expert_loop import ExpertLoop, routed_indices
from tsfast.rewrite.blocks.swap import Calls, Swap, Unfit, is_served
from tsfast.rewrite.capture.calls import name_of

_is_probed = contextvars.ContextVar("is_probed", default=False)


def _is_mlp(module: nn.Module) -> bool:
    holders = [part for part in module.modules() if part._parameters]
    return [type(part) for part in holders] == [nn.Linear] * 2


def _experts_of(layer: nn.Module) -> tuple[str, nn.ModuleList] | None:
    lists = [(name, x) for name, x in layer._modules.items() if type(x) is nn.ModuleList]
    found = [(name, x) for name, x in lists if len(x) > 1 and all(map(_is_mlp, x))]
    return max(found, key=lambda item: len(item[1]), default=None)


def _mentions_routing(module: nn.Module) -> bool:
    methods = [x for x in vars(type(module)).values() if hasattr(x, "__code__")]
    return any({"topk", "argmax"} & {*method.__code__.co_names} for method in methods)


def _given_indices(args: tuple[Any, ...]) -> tuple[Tensor, int] | None:
    """The choices of a router outside the module, and their number for each token."""
    tensors = [x for x in args if isinstance(x, Tensor)]
    indices = [x for x in tensors if x.dtype is torch.int64 and x.dim()]
    if len(indices) != 1 or not tensors[0].is_floating_point() or not tensors[0].numel():
        return None
    k, rest = divmod(indices[0].numel(), tensors[0].numel() // tensors[0].shape[-1])
    return (indices[0], k) if k and not rest else None


def _first_experts(indices: Tensor, k: int) -> Tensor:
    return torch.arange(k, device=indices.device).repeat(indices.numel() // k).view(indices.shape)


class _Probing(TorchFunctionMode):
    """Switches dropout off. With `skewed`, all tokens choose the first experts.

    That shows any limit on an expert's tokens, and whether an idle expert gets a gradient.
    """

    def __init__(self, count: int, skewed: bool) -> None:
        super().__init__()
        self.count, self.skewed = count, skewed

    def __enter__(self) -> Any:
        self._token = _is_probed.set(True)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _is_probed.reset(self._token)
        super().__exit__(*error)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.dropout:
            return args[0]
        result, name = func(*args, **(kwargs or {})), name_of(func)
        indices = routed_indices(name, args, result, self.count) if self.skewed else None
        if indices is None:
            return result
        first = _first_experts(indices, indices.shape[-1] if name == "topk" else 1)
        return first if result is indices else type(result)((result.values, first))


class Experts(Swap):
    kind = "loop over experts"
    gradient_tolerance = 5e-2  # an expert may have few tokens, and one ReLU that flips shows
    skips_idle = True

    @classmethod
    def matches(cls, layer: Any) -> bool:
        found = _experts_of(layer)
        parts = (layer, *layer.children())
        return bool(found and ("expert" in found[0].lower() or any(map(_mentions_routing, parts))))

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        return iter(())  # its arguments are known only at its first call

    @classmethod
    def replayed(cls, args: tuple[Any, ...]) -> list[Calls]:
        given = _given_indices(args)
        skewed = tuple(_first_experts(*given) if given and x is given[0] else x for x in args)
        return [[args], [skewed]] if given else [[args]]

    @classmethod
    def modes(cls, layer: Any) -> list[Callable[[], TorchFunctionMode]]:
        count = len(_experts_of(layer)[1])  # type: ignore[index]
        return [functools.partial(_Probing, count, skewed) for skewed in (True, False)]

    @classmethod
    def variants(cls) -> tuple[type[Swap], ...]:
        return Experts, ExpertsThatAllRun

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if torch.compiler.is_compiling() or private.dispatch_modes() or private.is_transformed():
            return NotImplemented
        experts = _experts_of(layer)[1]  # type: ignore[index]
        weight = next(experts.parameters())
        if private.jit_is_tracing() or private.any_autocast() or not is_served(weight, 2):
            return NotImplemented
        if tracer := private.call_tracer():
            tracer.state.mention(["p"])  # the rates become constants of the graph
        loop = ExpertLoop(experts, cls.skips_idle, drops=not _is_probed.get())
        if given := _given_indices(args):
            loop.route(*given)
        try:
            with loop:
                result = getattr(layer, "tsfast_original", type(layer)).forward(layer, *args)
            if not loop.is_done and (loop.has_pretended or _is_probed.get()):
                raise Unfit(
                    "no loop was found that adds each token's chosen experts, by masks or indices"
                )
        except Unfit:
            if _is_probed.get():
                raise
            return NotImplemented
        return result


class ExpertsThatAllRun(Experts):
    """The loop also calls an expert that has no tokens, which then gets a gradient of zero."""

    skips_idle = False

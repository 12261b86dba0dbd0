"""Decides whether a fused kernel may stand in for a module, and holds a layer's dropout."""

from typing import Any, TypeVar

from torch import Tensor, nn

from tsfast.host.private import has_hooks, is_exporting
from tsfast.ops.core import checks
from tsfast.ops.dropout import Dropout, dropout
from tsfast.ops.linear import dense_linear

Kind = TypeVar("Kind", bound=type[nn.Module])

_PLAIN = (nn.Parameter, Tensor, type(None))


def _home(function: Any) -> str:
    """Shows a patch that was made before this import, even one that copies names."""
    return getattr(function, "__globals__", {}).get("__name__", "")


_FORWARDS: dict[type, Any] = {
    kind: kind.forward if _home(kind.forward).startswith(("torch.", "tsfast.")) else None
    for kind in (*vars(nn).values(), Dropout)
    if isinstance(kind, type) and issubclass(kind, nn.Module)
}


def fusable(kind: Kind) -> Kind:
    """Marks a class that a parent's kernel may pass over, so that a patch to it is noticed."""
    _FORWARDS[kind] = kind.forward
    return kind


def is_unmodified(module: Any, *kinds: type) -> bool:
    """Whether calling the module would run the code of one of `kinds`, and nothing else.

    It must be of that exact class, which a parametrized or an adapted module is not, with no hook,
    no replaced `forward` and no tensor subclass for a weight. Its children are not looked at.
    """
    kind: Any = type(module)
    if kind not in kinds or has_hooks(module):
        return False
    own = module.__dict__
    if "forward" in own or (kind in _FORWARDS and kind.forward is not _FORWARDS[kind]):
        return False
    for weight in own["_parameters"].values():
        if type(weight) not in _PLAIN:
            return is_exporting()  # which has stand-ins for all the weights
    return True


def parameters_of(module: nn.Module, *names: str) -> list[Any]:
    """The attributes of those names. Look-up on a module is slow, and only needed if wrapped."""
    own = module._parameters
    return [own[name] if name in own else getattr(module, name) for name in names]


def weights_of(linear: Any) -> tuple[Tensor, Tensor | None] | None:
    """The weight and bias of an unmodified `nn.Linear`; None for any other module."""
    if not is_unmodified(linear, nn.Linear):
        return None
    own = linear._parameters
    return (own["weight"], own["bias"]) if len(own) == 2 else (linear.weight, linear.bias)


def projected(linear: nn.Module, x: Tensor) -> Tensor:
    """`linear(x)`, by the faster matmul while the module is an unmodified `nn.Linear`."""
    weights = weights_of(linear)
    return linear(x) if weights is None else dense_linear(x, *weights)


def rate_of(drop: Any) -> float | None:
    """The rate at which an unmodified dropout drops just now; None for any other module."""
    if not is_unmodified(drop, nn.Dropout, Dropout):
        return None
    return drop.p if drop.training else 0.0


def dropped(drop: nn.Module, x: Tensor) -> Tensor:
    """`drop(x)`, by our kernel while the module is unmodified."""
    p = rate_of(drop)
    return drop(x) if p is None else dropout(x, p) if p else x


class Drops(nn.Module):
    """A module whose dropout is its child `drop`. The attribute `dropout` is that child's rate."""

    drop: nn.Module

    @property
    def dropout(self) -> float:
        return getattr(self.drop, "p", 0.0)

    @dropout.setter
    def dropout(self, p: float) -> None:
        checks.fraction("dropout", p)
        if isinstance(drop := self._modules.get("drop"), nn.Dropout):
            drop.p = p
        else:
            self.drop = nn.Dropout(p).train(self.training)

    def rate(self) -> float | None:
        return rate_of(self._modules["drop"])

    def __setattr__(self, name: str, value: Any) -> None:
        replaces = name == "dropout" and isinstance(value, nn.Module)
        super().__setattr__("drop" if replaces else name, value)

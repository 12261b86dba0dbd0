"""The device has the last word: a GPU kernel is tried against its definition at its first use.

The trial runs on copies of that call's inputs, forward and backward, and leaves the random state
alone. A verdict holds for all sizes within a factor of two, and never changes within a process.
"""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import verdicts
from tsfast.backends.verdicts import Verdict
from tsfast.host.clock import median_seconds
from tsfast.host.files import without_paths
from tsfast.host.private import backward_pass_number, is_traced
from tsfast.reference.dropout import torch_masks

_TOLERANCE = 1e-2  # it looks for a wrong kernel: TF32 may be on, and a ReLU may round either way
_known: dict[tuple[Any, ...], Verdict] = {}
_warned: set[tuple[str, str]] = set()


def _shape_class(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (
            "x".join(str(1 << n.bit_length() >> 1) for n in value.shape) + "*" * value.requires_grad
        )
    if isinstance(value, list):
        return tuple(map(_shape_class, value))
    return "real" if isinstance(value, float) else value


def _copied(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_copied, value)]
    if not isinstance(value, Tensor):
        return value
    return (value.clone() if value.is_inference() else value.detach()).requires_grad_(
        value.requires_grad
    )


def _results(run: Callable[..., Any], inputs: Sequence[Any], count: int) -> list[Tensor]:
    """The first `count` outputs, and every gradient."""
    result = run(*inputs)
    outputs = list(result[:count]) if isinstance(result, tuple) else [result]
    flat = [x for value in inputs for x in (value if isinstance(value, list) else [value])]
    leaves = [x for x in flat if isinstance(x, Tensor) and x.requires_grad]
    if not leaves or not outputs[0].requires_grad:
        return outputs
    y = outputs[0]
    incoming = torch.arange(1, 1 + y.numel(), device=y.device).remainder(1021).sin().view(y.shape)
    return [*outputs, *torch.autograd.grad(y, leaves, incoming.to(y), materialize_grads=True)]


def _error(ours: list[Tensor], theirs: list[Tensor]) -> float:
    """A gradient that cancels to nearly nothing is judged against the largest result."""
    floor = 1e-3 * max(float(x.detach().norm()) for x in theirs) + 1e-30
    errors = [
        float((a - b).detach().norm().nan_to_num(torch.inf)) / max(float(b.detach().norm()), floor)
        for a, b in zip(ours, theirs, strict=True)
    ]
    return max(errors)


def _hold(
    primitive: Any, backend: str, inputs: Sequence[Any], timed: bool
) -> tuple[str, str] | None:
    """The outcome and its detail; None if this call's values cannot tell."""
    count, device, inputs = primitive.signature.differentiable, inputs[0].device, _copied([*inputs])

    def kernel() -> list[Tensor]:
        return _results(lambda *values: primitive(backend, *values), inputs, count)

    def reference() -> list[Tensor]:
        return _results(primitive.definition, inputs, count)

    try:
        ours = kernel()
    except torch.OutOfMemoryError:
        return None
    except Exception as error:  # compilers raise errors of many classes
        return "failed", without_paths(f"{type(error).__name__}: {str(error).strip()[-300:]}")
    try:
        theirs = reference()
        if not all(x.isfinite().all() for x in theirs):
            return None
        if not (error_size := _error(ours, theirs)) <= _TOLERANCE:
            return "wrong", f"it differs from the reference by {error_size:.1e}"
        del ours, theirs
        if not timed:
            return "correct", f"error {error_size:.1e}"
        with torch_masks():
            speedup = median_seconds(reference, device) / median_seconds(kernel, device)
    except torch.OutOfMemoryError:
        return "faster", "the reference does not fit in memory"
    return "faster" if speedup >= 1 else "slower", f"{speedup:.2f}×, error {error_size:.1e}"


def _apart(run: Callable[[], Any], device: torch.device) -> Any:
    """Runs a trial in a thread of its own, where none of the caller's modes or hooks apply."""
    found: list[Any] = [None]

    def isolated() -> None:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            found[0] = run()

    if device.type == "cuda":
        torch.cuda.synchronize(device)  # that thread has another stream
    thread = threading.Thread(target=isolated)
    thread.start()
    thread.join()
    return found[0]


def serves(primitive: Any, backend: str, inputs: Sequence[Any]) -> bool:
    """Whether the kernel should take this call, by a trial if there has been none."""
    device, timed = inputs[0].device, not torch.are_deterministic_algorithms_enabled()
    key = device, primitive.name, backend, timed, *map(_shape_class, inputs)
    if (verdict := _known.get(key)) is None:
        capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
        call = primitive.name, backend, " ".join(map(str, key[4:]))
        verdict = verdicts.find(device, *call)
        if verdict is None or (timed and verdict.outcome == "correct"):
            # In backward, autograd's thread for the device would wait for a trial that needs it.
            if capturing or is_traced() or backward_pass_number() >= 0:
                return True
            if not (outcome := _apart(lambda: _hold(primitive, backend, inputs, timed), device)):
                return True
            verdicts.keep(device, verdict := Verdict(*call, *outcome))
        _known[key] = verdict
        if verdict.outcome in ("wrong", "failed") and call[:2] not in _warned:
            _warned.add(call[:2])
            warnings.warn(
                f"tsfast's {backend} kernel {primitive.name} gives way to the reference on this "
                f"device ({verdict.detail}); `tsfast check --report FILE` writes a bug report",
                stacklevel=2,
            )
    return verdict.outcome in ("faster", "correct") or (verdict.outcome == "slower" and not timed)

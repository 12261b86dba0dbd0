"""The device has the last word: a GPU kernel is tried against its definition at its first use.

The trial runs on copies of that call's inputs, and draws nothing random. A verdict holds for all
sizes within a factor of two, with gradients or without. A kernel that loses is replaced by its
definition, which draws the same dropout mask from the same seed.

- Values are compared at the first call, and gradients at the first call that needs them.
- Only forward is timed, so that the verdict does not depend on grad mode.
- A kernel that drops values is not timed: its definition takes twenty launches to draw the mask.
"""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import tape, verdicts
from tsfast.backends.precision import tf32_allowed
from tsfast.backends.replay import compile_tape
from tsfast.backends.signature import leaves, map_leaves
from tsfast.backends.verdicts import Verdict
from tsfast.host.clock import median_seconds
from tsfast.host.files import without_paths
from tsfast.host.private import is_traced

_TOLERANCE = 1e-2  # it looks for a wrong kernel: TF32 may be on, and a ReLU may round either way
_MARGIN = 1.25  # how much faster the definition must be, so that noise rejects no kernel
_known: dict[str, Verdict] = {}
_warned: set[tuple[str, str]] = set()

Outcome = tuple[str, str]  # and its detail


def _shape_class(value: Any) -> Any:
    if isinstance(value, Tensor):
        return "x".join(str(1 << n.bit_length() >> 1) for n in value.shape)
    if isinstance(value, list):
        return tuple(map(_shape_class, value))
    return "real" if isinstance(value, float) else value


def _copied(inputs: Sequence[Any], wanted: str) -> list[Any]:
    """`wanted` has a 1 for each tensor that needs a gradient."""
    flags = iter(wanted)

    def copy(x: Tensor) -> Tensor:
        return (x.clone() if x.is_inference() else x.detach()).requires_grad_(next(flags) == "1")

    return map_leaves([*inputs], Tensor, copy)


def _results(run: Callable[..., Any], inputs: Sequence[Any], count: int) -> list[Tensor]:
    """The first `count` outputs, and the gradients that come through all of them."""
    outputs = leaves(run(*inputs), Tensor)[:count]
    wanted = [x for x in leaves(inputs, Tensor) if x.requires_grad]
    carrying = [y for y in outputs if y.requires_grad]
    if not carrying:
        return outputs
    incoming = [
        torch.arange(i, i + y.numel(), device=y.device).remainder(1021).sin().view(y.shape).to(y)
        for i, y in enumerate(carrying, 1)
    ]
    return [*outputs, *torch.autograd.grad(carrying, wanted, incoming, materialize_grads=True)]


def _error(ours: list[Tensor], theirs: list[Tensor]) -> float:
    """A gradient that cancels to nearly nothing is judged against the largest result."""
    floor = 1e-3 * max(float(x.detach().norm()) for x in theirs) + 1e-30
    errors = [
        float((a - b).detach().norm().nan_to_num(torch.inf)) / max(float(b.detach().norm()), floor)
        for a, b in zip(ours, theirs, strict=True)
    ]
    return max(errors)


def _described(error: Exception) -> str:
    return without_paths(f"{type(error).__name__}: {str(error).strip()[-300:]}")


def _as_planned(run: Callable[..., Any], inputs: Sequence[Any]) -> Callable[[], Any]:
    """`run(*inputs)` at the host's cost of a repeated call, which replays a plan."""
    tensors = leaves(inputs, Tensor)
    stand_ins = map_leaves(inputs, Tensor, lambda x: tape.Layout.of(x).stand_in())
    with contextlib.suppress(tape.Unrecordable):
        with tape.Tape(leaves(stand_ins, Tensor)) as recording:
            result = run(*stand_ins)
        replay = compile_tape(recording, map_leaves(result, Tensor, recording.locate))
        return lambda: replay(*tensors)
    return lambda: run(*inputs)


def _timed(run: Callable[..., Any], definition: Callable[..., Any], inputs: Sequence[Any]) -> float:
    """The kernel's speed-up in forward."""
    planned, device = _as_planned(run, inputs), inputs[0].device

    def kernel() -> Any:
        return planned()

    def reference() -> Any:
        return definition(*inputs)

    return median_seconds(reference, device) / median_seconds(kernel, device)


def _hold(
    primitive: Any, backend: str, inputs: Sequence[Any], wanted: str, timed: bool
) -> Outcome | None:
    """None if this call cannot tell: its values are not finite, or memory is short."""
    count, inputs = primitive.signature.differentiable, _copied(inputs, wanted)

    def run(*values: Any) -> Any:
        return primitive(backend, *values)

    try:
        ours = _results(run, inputs, count)
    except torch.OutOfMemoryError:
        return None
    except Exception as error:  # compilers raise errors of many classes
        return "failed", _described(error)
    try:
        theirs = _results(primitive.definition, inputs, count)
    except Exception as error:  # it does not fit, or has no deterministic form
        return "untested", f"the reference raised {_described(error)}"
    if not all(x.isfinite().all() for x in theirs):
        return None
    if not (error_size := _error(ours, theirs)) <= _TOLERANCE:
        return "wrong", f"it differs from the reference by {error_size:.1e}"
    if not timed:
        return "correct", f"error {error_size:.1e}"
    del ours, theirs
    try:
        with torch.no_grad():
            speedup = _timed(run, primitive.fall_back, inputs)
    except torch.OutOfMemoryError:
        return None
    except Exception as error:
        return "failed", _described(error)
    outcome = "faster" if speedup * _MARGIN >= 1 else "slower"
    return outcome, f"{speedup:.2f}×, error {error_size:.1e}"


def _apart(run: Callable[[], Any], device: torch.device) -> Any:
    """Runs a trial in a thread of its own, where none of the caller's modes or hooks apply."""

    def isolated() -> Any:
        # The caller may be autograd's own thread for the device, recomputing a checkpoint.
        on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
        with on_device, torch.autograd.set_multithreading_enabled(False):
            return run()

    if device.type == "cuda":
        torch.cuda.synchronize(device)  # that thread has another stream
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(isolated).result()


def _rejects(verdict: Verdict, timed: bool) -> bool:
    return verdict.outcome in ("wrong", "failed") or (verdict.outcome == "slower" and timed)


def _is_open(verdict: Verdict | None, wanted: str, timed: bool) -> bool:
    """Whether this call needs something that no trial has tried."""
    if verdict is None or (timed and verdict.outcome == "correct"):
        return True
    if _rejects(verdict, timed) or verdict.outcome == "untested":
        return False
    return "1" in wanted and wanted not in verdict.gradients.split()


def _tried(
    primitive: Any, call: tuple[str, str, str], inputs: Sequence[Any], earlier: Verdict | None,
    wanted: str, timed: bool,
) -> Verdict | None:  # fmt: skip
    """The verdict after one more trial. A kernel is timed only once."""
    device, was_timed = inputs[0].device, earlier is not None and earlier.outcome != "correct"
    times = timed and not was_timed
    outcome = _apart(lambda: _hold(primitive, call[1], inputs, wanted, times), device)
    if outcome is None:
        return earlier
    if earlier and was_timed and outcome[0] == "correct":
        outcome = earlier.outcome, earlier.detail
    gradients = {*(earlier.gradients.split() if earlier else ()), *[wanted] * ("1" in wanted)}
    verdict = Verdict(*call, outcome[0], outcome[1], " ".join(sorted(gradients)))
    verdicts.keep(device, verdict)
    return verdict


def _warn_once(verdict: Verdict) -> None:
    if verdict.outcome in ("wrong", "failed") and verdict[:2] not in _warned:
        _warned.add(verdict[:2])
        warnings.warn(
            f"tsfast's {verdict.backend} kernel {verdict.kernel} gives way to the reference on "
            f"this device ({verdict.detail}); `tsfast check --report FILE` writes a bug report",
            stacklevel=2,
        )


def serves(primitive: Any, backend: str, inputs: Sequence[Any]) -> bool:
    """Whether the kernel should take this call, by a trial if there has been none."""
    device, signature = inputs[0].device, primitive.signature
    drops = any(inputs[i] is not None for i in signature.seeds)
    timed = not drops and not torch.are_deterministic_algorithms_enabled()
    wanted = "".join(
        str(int(x.requires_grad and torch.is_grad_enabled())) for x in leaves([*inputs], Tensor)
    )
    sizes = [*map(_shape_class, signature.kernel_inputs(inputs)), *["tf32"] * tf32_allowed()]
    call = primitive.name, backend, " ".join(map(str, sizes))
    key = f"{device} {call}"
    verdict = _known.get(key)
    if verdict is None and (stored := verdicts.find(device, *call)):
        verdict = None if stored.outcome in verdicts.PASSING else stored
    if _is_open(verdict, wanted, timed):
        if tape.current():
            raise tape.Unrecordable(f"{primitive.name} has not been tested on this device")
        if not is_traced() and not (inputs[0].is_cuda and torch.cuda.is_current_stream_capturing()):
            verdict = _tried(primitive, call, inputs, verdict, wanted, timed)
    if verdict is None:
        return True
    _known[key] = verdict
    _warn_once(verdict)
    tape.require(lambda: _known.get(key) is verdict)
    return not _rejects(verdict, timed)

"""Tests a GPU kernel against its fallback at its first use, for values and for speed.

The trial runs on copies of that call's inputs, and draws nothing random. Its result, the verdict,
holds for all sizes within a factor of two that have the same precision and gradients. The fallback
draws the kernel's dropout mask from the same seed, so no verdict changes a mask.
"""

import contextvars
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import verdicts
from tsfast.backends.precision import tf32_allowed, tf32_forbidden
from tsfast.backends.verdicts import Verdict
from tsfast.host.files import without_paths
from tsfast.host.private import OwnMode, is_traced, written_by
from tsfast.host.timing import median_seconds
from tsfast.ops.core.planned import PLANNERS, planned
from tsfast.reference.precision import HALVES
from tsfast.runtime import recorder
from tsfast.runtime.compare import HALF_KERNEL_TRIAL, KERNEL_TRIAL, compare
from tsfast.runtime.trees import leaves, map_leaves

_known: dict[str, Verdict] = {}
_warned: set[tuple[str, str]] = set()

_MAY_USE_TF32 = {"mm", "bmm", "addmm", "baddbmm", "convolution", "convolution_backward"}
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}

Outcome = tuple[str, str]  # and its detail


class _ExactMatmuls(OwnMode):
    """Runs torch's matmuls and convolutions in float64, which has no TF32, in this thread alone."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op.overloadpacket.__name__.removesuffix("_") not in _MAY_USE_TF32:
            return op(*args, **kwargs)
        wide_args, wide_kwargs = _cast((args, kwargs), _WIDER)
        result = op(*wide_args, **wide_kwargs)
        written = leaves(written_by(op, args, kwargs))
        return written[0].copy_(result) if written else _cast(result, _NARROWER)


def _cast(values: Any, dtypes: dict[torch.dtype, torch.dtype]) -> Any:
    return map_leaves(values, Tensor, lambda x: x.to(dtypes.get(x.dtype, x.dtype)))


class _Candidate:
    """Forward through the first `count` outputs of `function`, and backward where it is wanted."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[Any], count: int) -> None:
        self.forward = lambda *inputs: tuple(leaves(function(*inputs))[:count])
        self.inputs, self.incoming = inputs, list[Tensor]()
        self.wanted = [x for x in leaves(inputs) if x.requires_grad]

    def __call__(self) -> dict[str, Any]:
        outputs = self.forward(*self.inputs)
        differentiable = [y for y in outputs if y.requires_grad]
        if not differentiable:
            return {"output": outputs}
        self.incoming = self.incoming or [_waves(y, i) for i, y in enumerate(differentiable, 1)]
        found = torch.autograd.grad(
            differentiable, self.wanted, self.incoming, materialize_grads=True
        )
        return {"output": outputs, "gradient": found}

    def exact_results(self) -> dict[str, Any]:
        """Runs without TF32, whose rounding flips a few ReLUs and so moves a gradient by 1%."""
        context = contextvars.copy_context()
        context.run(tf32_forbidden.set, True)
        with _ExactMatmuls():
            return context.run(self)

    def seconds(self) -> float:
        """Times the call as training would repeat it: through a call plan."""
        self.forward = planned()(self.forward)
        try:
            self()
            return median_seconds(self, self.inputs[0].device)
        finally:
            PLANNERS.remove(vars(self.forward)["planner"])


def _waves(like: Tensor, first: int) -> Tensor:
    steps = torch.arange(first, first + like.numel(), device=like.device)
    return steps.remainder(1021).sin().view(like.shape).to(like.dtype)


def error_summary(error: Exception) -> str:
    """One line for a report. A compiler's message names its cause last."""
    return without_paths(f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}")


def _judge(primitive: Any, backend: str, inputs: Sequence[Any], timed: bool) -> Outcome | None:
    """None if this call cannot tell: its values are not finite, or memory is short."""
    count = primitive.signature.differentiable
    kernel = _Candidate(lambda *values: primitive(backend, *values), inputs, count)
    fallback = _Candidate(primitive.fall_back, inputs, count)
    try:
        kernel()  # in the caller's precision, for which it compiles and picks its block sizes
        ours = kernel.exact_results()
        try:
            theirs = fallback.exact_results()
        except Exception as error:  # it does not fit, or has no deterministic form
            return "untested", f"the reference raised {error_summary(error)}"
        if not all(x.isfinite().all() for x in leaves(theirs)):
            return None
        is_half = any(x.dtype in HALVES for x in leaves((inputs, ours)))
        # A kernel's statistics are float32, where the fallback's may be half precision.
        ours, theirs = _cast((ours, theirs), dict.fromkeys(HALVES, torch.float32))
        if difference := compare(ours, theirs, HALF_KERNEL_TRIAL if is_half else KERNEL_TRIAL):
            return "wrong", f"against the reference, its {difference}"
        if not timed:
            return "correct", "not timed"
        del ours, theirs
        speedup = fallback.seconds() / kernel.seconds()
    except torch.OutOfMemoryError:
        return None
    except Exception as error:  # compilers raise errors of many classes
        return "failed", error_summary(error)
    return "faster" if speedup >= 1 else "slower", f"{speedup:.2f}×"


def _run_trial(primitive: Any, backend: str, inputs: Sequence[Any], timed: bool) -> Outcome | None:
    """Judges in a thread of its own, where none of the caller's modes or hooks apply."""
    device, has_gradients = inputs[0].device, torch.is_grad_enabled()

    def copy(x: Tensor) -> Tensor:
        own = x.clone() if x.is_inference() else x.detach()
        return own.requires_grad_(x.requires_grad and has_gradients)

    def judge() -> Outcome | None:
        # The caller may be autograd's own thread for the device, recomputing a checkpoint.
        with torch.cuda.device_of(inputs[0]), torch.autograd.set_multithreading_enabled(False):
            torch.set_grad_enabled(has_gradients)
            return _judge(primitive, backend, map_leaves([*inputs], Tensor, copy), timed)

    if device.type == "cuda":
        torch.cuda.synchronize(device)  # that thread has another stream
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(judge).result()


def _shape_class(value: Any) -> Any:
    """A tensor's sizes, rounded down to powers of two, with a star if it needs a gradient."""
    if isinstance(value, Tensor):
        star = "*" if value.requires_grad and torch.is_grad_enabled() else ""
        return "x".join(str(1 << n.bit_length() >> 1) for n in value.shape) + star
    if isinstance(value, list):
        return tuple(map(_shape_class, value))
    return "real" if isinstance(value, float) else value


def _warn_once(verdict: Verdict) -> None:
    if verdict.outcome in ("wrong", "failed") and verdict[:2] not in _warned:
        _warned.add(verdict[:2])
        warnings.warn(
            f"tsfast's {verdict.backend} kernel {verdict.kernel} falls back to the reference on "
            f"this device ({verdict.detail}); `tsfast check --report FILE` writes a bug report",
            stacklevel=2,
        )


def serves(primitive: Any, backend: str, inputs: Sequence[Any]) -> bool:
    """Whether the kernel should take this call, by a trial if there has been none."""
    device = inputs[0].device
    # In deterministic mode no clock may decide. Dropout has no faster form with the same mask.
    timed = primitive.name != "dropout" and not torch.are_deterministic_algorithms_enabled()
    sizes = [str(_shape_class(value)) for value in primitive.signature.kernel_inputs(inputs)]
    dtypes = {*(x.dtype for x in leaves(inputs)), *leaves(inputs, torch.dtype)}
    settings = [str(dtype).removeprefix("torch.") for dtype in HALVES if dtype in dtypes]
    settings += ["tf32"] * tf32_allowed() + ["untimed"] * (not timed)
    call = primitive.name, backend, " ".join(sizes + settings)
    key = f"{device} {call}"
    verdict = _known.get(key) or verdicts.find(device, *call)
    if verdict is None:
        if recorder.current():
            raise recorder.Unrecordable(f"{primitive.name} has not been tested on this device")
        if is_traced() or (inputs[0].is_cuda and torch.cuda.is_current_stream_capturing()):
            return True
        if (outcome := _run_trial(primitive, backend, inputs, timed)) is None:
            return True
        verdict = Verdict(*call, *outcome)
        verdicts.keep(device, verdict)
    _known[key] = verdict
    _warn_once(verdict)
    return verdict.outcome not in ("wrong", "failed", "slower")

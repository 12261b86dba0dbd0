"""Every private name of torch's or Triton's that the library uses. Where a release lacks one, it
has a fallback here, or the feature that needs it switches itself off."""

import contextlib
import dataclasses
import functools
import importlib
import logging
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

# These have no public twins, and have stood unchanged since torch 2.0.
from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode  # noqa: F401
from torch.utils._pytree import tree_flatten as tree_flatten
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only
from torch.utils._pytree import tree_unflatten as tree_unflatten


def find(path: str, fallback: Any = None) -> Any:
    """`torch.<path>`, if this torch has it."""
    try:
        return functools.reduce(getattr, path.split("."), torch)
    except AttributeError:
        return fallback


# Where a question cannot be asked, the answer is the one that leads to the slower, general path.
functorch_is_active = find("_C._are_functorch_transforms_active", lambda: True)
dispatch_modes = find("_C._len_torch_dispatch_stack", lambda: 1)
jit_is_tracing = find("_C._get_tracing_state", torch.jit.is_tracing)
any_autocast = find("_C._is_any_autocast_enabled", lambda: True)
is_zero_tensor = find("Tensor._is_zerotensor", lambda x: True)
is_batched_gradient = find("_C._functorch.is_legacy_batchedtensor", lambda x: False)
below_autograd = find("_C._AutoDispatchBelowAutograd", contextlib.nullcontext)
assert_on_device = find("_assert_async", lambda condition, message: None)
storage_use_count = find("_C._storage_Use_Count")
next_node_number = find("_C._autograd._get_sequence_nr", lambda: 0)
backward_pass_number = find("_C._current_graph_task_id", lambda: -1)  # -1 outside any

_running_node = find("_C._current_autograd_node", lambda: None)
_saved_tensor_hooks = find("_C._autograd._top_saved_tensors_default_hooks", lambda _: None)
_forward_mode_is_enabled = find("_C._is_fwd_grad_enabled", lambda: True)
_HAS_EXPORT_FLAG = hasattr(torch.compiler, "_is_exporting_flag")
_HAS_DUAL_LEVEL = hasattr(forward_ad, "_current_level")
_FORWARD_HOOKS, _FORWARD_PRE_HOOKS, _HOOKS, _PRE_HOOKS = [
    find(f"nn.modules.module._global_{kind}_hooks", {})
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]


def extension_path() -> str:
    """The library through which all of torch's others were loaded."""
    return find("_C.__file__", "")


def is_exporting() -> bool:
    """Under `torch.compile`, torch 2.7's own function always says yes."""
    return torch.compiler._is_exporting_flag if _HAS_EXPORT_FLAG else torch.compiler.is_exporting()


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward mode is at work."""
    return bool(functorch_is_active() or not _HAS_DUAL_LEVEL or forward_ad._current_level >= 0)


def is_traced() -> bool:
    """Whether something records or transforms the operators that run."""
    return bool(
        torch.compiler.is_compiling() or dispatch_modes() or jit_is_tracing() or is_transformed()
    )


def running_node_number() -> int | None:
    """The number of the autograd node whose backward this thread is in."""
    node = _running_node()
    return None if node is None else node._sequence_nr()


def in_nonreentrant_checkpoint() -> bool:
    hooks = _saved_tensor_hooks(False)
    return bool(hooks) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


def in_autograd_function() -> bool:
    """Whether this is a custom function's forward, such as that of a reentrant checkpoint."""
    return not _forward_mode_is_enabled() and not torch.is_inference_mode_enabled()


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module would run a hook, its own or one set on all modules."""
    own = module.__dict__  # attribute look-up on a module is slow
    if own["_forward_hooks"] or own["_forward_pre_hooks"] or _FORWARD_HOOKS or _FORWARD_PRE_HOOKS:
        return True
    return bool(own["_backward_hooks"] or own["_backward_pre_hooks"] or _HOOKS or _PRE_HOOKS)


def schema_of(operator: Any) -> Any:
    return operator._schema


def compile_errors() -> type[Exception]:
    """What `torch.compile` raises when it cannot compile."""
    return find("_dynamo.exc.TorchDynamoException", RuntimeError)


def bare_apply(function: Any) -> Callable[..., Any]:
    """`function.apply` without the part that only functorch needs, which is most of its time."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def storage_key(x: Tensor | torch.UntypedStorage) -> int:
    """The same number for all views of one storage, whether or not it has memory."""
    return (x.untyped_storage() if isinstance(x, Tensor) else x)._cdata


def was_written(x: Tensor) -> bool:
    """Whether anything may have changed the tensor, or a view of it, in place."""
    return x.is_inference() or x._version > 0


def dynamo_settings(settings: dict[str, Any]) -> Callable[[], Callable[[], None]]:
    """A function that applies those of the settings that exist, and returns its own undoing."""
    config = importlib.import_module("torch._dynamo.config")
    known = {name: value for name, value in settings.items() if hasattr(config, name)}
    if hasattr(config, "_make_closure_patcher"):  # several times quicker
        return config._make_closure_patcher(**known)

    def apply() -> Callable[[], None]:
        stack = contextlib.ExitStack()
        stack.enter_context(config.patch(known))
        return stack.close

    return apply


def dynamo_logs() -> list[logging.Logger]:
    """Where Dynamo says why it stopped capturing."""
    names = ["symbolic_convert.__graph_breaks", "convert_frame.__graph_breaks"]
    names += ["convert_frame", "variables.tensor"]
    return [logging.getLogger(f"torch._dynamo.{name}") for name in names]


def inductor(module: Any, inputs: Any, mode: str | None = None, options: Any = None) -> Any:
    compiler = importlib.import_module("torch._inductor")
    chosen = compiler.list_mode_options(mode) if mode else {}
    return compiler.compile(module, inputs, {**chosen, **(options or {})})


def _of_triton(module: str, name: str) -> Any:
    """These serve only the tables about GPU kernels, which a Triton without them cannot make."""
    try:
        return functools.reduce(
            getattr, name.split("."), importlib.import_module(f"triton.{module}")
        )
    except (ImportError, AttributeError):
        raise ImportError(f"this table needs Triton 3.7, for triton.{module}.{name}") from None


def triton_interpreter() -> Any:
    """The object whose methods carry out a program's arithmetic."""
    return _of_triton("runtime.interpreter", "interpreter_builder")


def cuobjdump_path() -> str:
    return _of_triton("knobs", "nvidia.cuobjdump.path")


def triton_specialization(kernel: Any, backend: Any, args: Any, options: Any) -> Any:
    """The compiler's options, then the parts of the source that a launch would compile."""
    _of_triton("runtime.jit", "JITFunction._pack_args")
    binder = _of_triton("runtime.jit", "create_function_from_signature")
    bound = binder(kernel.signature, kernel.params, backend)(*args, **options)
    return kernel._pack_args(backend, options, *bound)


def watching_triton_sums(seen: Callable[[int], None]) -> Any:
    """A context in which `seen` hears the size of every float tensor that a program sums."""
    kind = _of_triton("runtime.interpreter", "ReduceOps")
    original = kind.sum

    def watched(self: Any, x: Any) -> Any:
        seen(x.handle.data.size * x.dtype.is_floating())
        return original(self, x)

    return mock.patch.object(kind, "sum", watched)


@contextlib.contextmanager
def quick_interpreter() -> Iterator[None]:
    """The interpreter patches all of triton.language again for every call of a device function,
    which is most of its time. Once for each module in a launch is enough."""
    try:
        function, builder = (
            _of_triton("runtime.interpreter", "InterpretedFunction"),
            triton_interpreter(),
        )
        original_run, original_call, patched = function.run, function.__call__, set[str]()
    except (ImportError, AttributeError):
        yield
        return

    def run(self: Any, *args: Any, **kwargs: Any) -> Any:
        patched.clear()
        return original_run(self, *args, **kwargs)

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self.fn.__module__ in patched or self.fn.__module__.startswith("tsfast."):
            return self.rewrite()(*args, **kwargs)
        patched.add(self.fn.__module__)
        return original_call(self, *args, **kwargs)

    # Its overflow checks double the integer arithmetic, and report only in debug mode.
    unchecked = dataclasses.replace(builder.options, sanitize_overflow=False)
    with (
        mock.patch.multiple(function, run=run, __call__=call),
        mock.patch.object(builder, "options", unchecked),
    ):
        yield

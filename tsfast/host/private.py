"""Every private name of torch's or Triton's that the library uses. Where a release lacks one, it
has a fallback here, or the feature that needs it switches itself off."""

import contextlib
import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, are_deterministic_algorithms_enabled, nn
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

# These have no public twins, and have stood unchanged since torch 2.0.
from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
from torch.utils._pytree import tree_flatten as tree_flatten
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only


def find(path: str, fallback: Any = None) -> Any:
    """`torch.<path>`, if this torch has it."""
    try:
        return functools.reduce(getattr, path.split("."), torch)
    except AttributeError:
        return fallback


# Where a question cannot be asked, the answer is the one that leads to the slower, general path.
functorch_is_active = find("_C._are_functorch_transforms_active", lambda: True)
dispatch_modes = find("_C._len_torch_dispatch_stack", lambda: 1)
jit_is_tracing = find("_C._is_tracing", torch.jit.is_tracing)
any_autocast = find("_C._is_any_autocast_enabled", lambda: True)
is_deterministic = find("_C._get_deterministic_algorithms", are_deterministic_algorithms_enabled)
is_zero_tensor = find("Tensor._is_zerotensor", lambda x: True)
is_batched_gradient = find("_C._functorch.is_legacy_batchedtensor", lambda x: False)
below_autograd = find("_C._AutoDispatchBelowAutograd", contextlib.nullcontext)
assert_on_device = find("_assert_async", lambda condition, message: None)
storage_use_count = find("_C._storage_Use_Count")
next_node_number = find("_C._autograd._get_sequence_nr", lambda: 0)
backward_pass_number = find("_C._current_graph_task_id", lambda: -1)  # -1 outside any
keeps_graph = find("_C._autograd._get_current_graph_task_keep_graph", lambda: True)
profiler_is_on = find("_C._autograd._profiler_enabled", lambda: False)
profiler_range = find("_C._profiler._RecordFunctionFast", torch.profiler.record_function)
without_autocast = find("_C._DisableAutocast")
python_dispatcher = find("_C._EnablePythonDispatcher", contextlib.nullcontext)  # for fake tensors
# A lazy clone that is dropped at once copies nothing. It marks the storage until the next access
# that could write to it, through any tensor.
watch_writes = find("_lazy_clone", lambda x: None)
is_unwritten = find("_C._is_cow_tensor", lambda x: False)
without_torch_dispatch = find("_C._DisableTorchDispatch")
no_torch_function = find("_C._disabled_torch_function_impl")
EXTENSION_PATH = find("_C.__file__", "")  # the library that loaded all of torch's others
# Inductor's allocators, by the type of the device: a third of the time of `torch.empty_strided`.
QUICK_EMPTY = {kind: find(f"_C._dynamo.guards._empty_strided_{kind}") for kind in ("cpu", "cuda")}

# `torch.backends.<backend>.<op>.fp32_precision`, a microsecond sooner. torch 2.7 has neither.
fp32_precision = find("_C._get_fp32_precision_getter", lambda backend, op: None)

_push_mode = find("_C._push_on_torch_dispatch_stack")
_pop_mode = find("_C._pop_torch_dispatch_stack")
_mode_at = find("_C._get_dispatch_stack_at", lambda _: None)
_function_modes = find("_C._len_torch_function_stack", lambda: 0)
_function_modes_apply = find("_C._is_torch_function_mode_enabled", lambda: True)
_function_mode_at = find("_C._get_function_stack_at")
_dynamo_callback = find("_C._dynamo.eval_frame.get_eval_frame_callback", lambda: None)
running_node = find("_C._current_autograd_node", lambda: None)
_saved_tensor_hooks = find("_C._autograd._top_saved_tensors_default_hooks", lambda _: "unknown")
_forward_mode_is_enabled = find("_C._is_fwd_grad_enabled", lambda: True)
_HAS_EXPORT_FLAG = hasattr(torch.compiler, "_is_exporting_flag")
_HAS_DUAL_LEVEL = hasattr(forward_ad, "_current_level")
_FORWARD_HOOKS, _FORWARD_PRE_HOOKS, _HOOKS, _PRE_HOOKS = [
    find(f"nn.modules.module._global_{kind}_hooks", {})
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]


def is_exporting() -> bool:
    """Under `torch.compile`, torch 2.7's own function always says yes."""
    return torch.compiler._is_exporting_flag if _HAS_EXPORT_FLAG else torch.compiler.is_exporting()


def constant_when_compiled(function: Callable[[], bool]) -> Callable[[], bool]:
    """`torch.compiler.assume_constant_result`, without its import of Dynamo, which takes 1.5 s."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward mode is at work."""
    return functorch_is_active() or not _HAS_DUAL_LEVEL or forward_ad._current_level >= 0


class LightMode(DispatchMode):
    """A dispatch mode that touches nothing outside its thread."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import Dynamo, for seconds

    # The base class also sets flags for the whole process, which two threads would leave wrong.
    def __enter__(self) -> Any:
        _push_mode(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _pop_mode(None)


class OwnMode(LightMode):
    """A dispatch mode under which ops take the path that they take without any mode."""


@contextlib.contextmanager
def without_own_modes() -> Iterator[None]:
    modes = []
    while dispatch_modes() and isinstance(_mode_at(dispatch_modes() - 1), LightMode):
        modes.append(_pop_mode(None))
    try:
        yield
    finally:
        for mode in reversed(modes):
            _push_mode(mode)


def own_mode() -> Any:
    """The `OwnMode` that is active in this thread, if no other mode is."""
    mode = _mode_at(0) if dispatch_modes() == 1 else None
    return mode if isinstance(mode, OwnMode) else None


def foreign_modes() -> bool:
    return bool(dispatch_modes() and own_mode() is None)


class CallTracer(TorchFunctionMode):
    """A mode that writes down calls. It takes each of our ops as one call."""


def call_tracer() -> Any:
    """The `CallTracer` that is active in this thread, if any."""
    if not (count := _function_modes()) or not _function_modes_apply():
        return None
    modes = map(_function_mode_at, range(count))
    return next((mode for mode in modes if isinstance(mode, CallTracer)), None)


def remove_function_mode(mode: TorchFunctionMode) -> None:
    """Even from under other modes."""
    modes = [torch._C._pop_torch_function_stack() for _ in range(_function_modes())]
    for other in reversed(modes):
        if other is not mode:
            torch._C._push_on_torch_function_stack(other)


@contextlib.contextmanager
def without_call_tracer() -> Iterator[None]:
    modes = []
    while call_tracer():
        modes.append(torch._C._pop_torch_function_stack())
    try:
        yield
    finally:
        for mode in reversed(modes):
            torch._C._push_on_torch_function_stack(mode)


def is_traced() -> bool:
    """Whether something records or transforms the operators that run."""
    if torch.compiler.is_compiling() or foreign_modes() or jit_is_tracing() or is_transformed():
        return True
    return call_tracer() is not None


def is_watched_by_others() -> bool:
    """Whether a dispatch mode is active that is not one of ours."""
    count = dispatch_modes()
    return bool(count) and not all(isinstance(_mode_at(i), LightMode) for i in range(count))


def is_intercepted() -> bool:
    """Whether a tracer, a mode or a transform would see each of a module's calls."""
    if is_watched_by_others() or jit_is_tracing() or _dynamo_callback() or is_transformed():
        return True
    return _function_modes() > (default_device() is not None)


def default_device() -> torch.device | None:
    """That of `torch.set_default_device`, which is a mode too."""
    mode = _function_mode_at(0) if _function_modes() else None
    return mode.device if type(mode).__name__ == "DeviceContext" else None  # type: ignore[union-attr]


def is_observed() -> bool:
    """Whether anything could tell a call's operators and saved tensors from a replay of them."""
    if dispatch_modes() or jit_is_tracing() or _saved_tensor_hooks(False) or _dynamo_callback():
        return True
    count = _function_modes()
    return count > 0 and count > (default_device() is not None)


def version_of(x: Tensor) -> int:
    """How often the tensor was changed in place. An inference tensor does not count."""
    return 0 if x.is_inference() else x._version


def running_node_number() -> int | None:
    """The number of the autograd node whose backward this thread is in."""
    node = running_node()
    return None if node is None else node._sequence_nr()


def in_nonreentrant_checkpoint() -> bool:
    hooks = _saved_tensor_hooks(False)
    return bool(hooks) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


def ends_recomputation(error: BaseException) -> bool:
    """Whether a checkpoint raised it, because its second pass has saved all that it needs."""
    return type(error).__module__ == "torch.utils.checkpoint"


def in_autograd_function() -> bool:
    """Whether this is a custom function's forward, such as that of a reentrant checkpoint."""
    return not _forward_mode_is_enabled() and not torch.is_inference_mode_enabled()


# `Module.__call__` calls this attribute, if it is set, in place of the hooks and `forward`.
CALL_SLOT = "_compiled_call_impl"
find("jit._recursive.ignored_attributes", []).append(CALL_SLOT)  # or `torch.jit.script` would raise


def without_call_slot(state: Any) -> Any:
    """`nn.Module` leaves the slot out of a pickle. A class with its own `__getstate__` may not."""
    if not isinstance(state, dict) or CALL_SLOT not in state:
        return state
    return {name: value for name, value in state.items() if name != CALL_SLOT}


def own_call(module: nn.Module) -> Callable[..., Any]:
    """The module's hooks and `forward`."""
    return module._call_impl


def called_module(default: nn.Module) -> Any:
    """For the callable in `CALL_SLOT`: the module whose `__call__` called it."""
    frame = sys._getframe(2)
    return frame.f_locals["self"] if frame.f_code.co_name == "_wrapped_call_impl" else default


@contextlib.contextmanager
def without_autocast_cache() -> Iterator[None]:
    """Casts of weights are made anew, and not kept."""
    enabled = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(enabled)


def without_storage(kind: type, like: Tensor, layout: Any) -> Any:
    """An instance of a tensor subclass with no memory. `layout` is a shape, strides and offset."""
    make: Any = Tensor._make_wrapper_subclass
    x = make(kind, *layout, dtype=like.dtype, device=like.device)
    torch._C._set_conj(x, like.is_conj())
    return x


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module would run a hook, its own or one set on all modules."""
    own = module.__dict__  # attribute look-up on a module is slow
    if own["_forward_hooks"] or own["_forward_pre_hooks"] or _FORWARD_HOOKS or _FORWARD_PRE_HOOKS:
        return True
    return bool(own["_backward_hooks"] or own["_backward_pre_hooks"] or _HOOKS or _PRE_HOOKS)


def schema_of(operator: Any) -> Any:
    return operator._schema


def is_composite(operator: Any) -> bool:
    """Whether torch defines it by other operators. Only a mode within a mode sees it whole."""
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    return has_kernel(operator.name(), "CompositeImplicitAutograd")


def decomposition(operator: Any) -> Any:
    """A function that calls simpler operators, if torch has one."""
    known = find("_decomp.decomposition_table", {}).get(operator)
    return operator.decompose if is_composite(operator) else known


def shape_function(operator: Any) -> Any:
    """The Python that gives an operator's results on symbolic sizes, unless its C++ does."""
    known = find("_decomp.meta_table", {}).get(operator) or decomposition(operator)
    return getattr(operator, "prim_meta_impl", known)


def arguments_of(operator: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """By name, with the defaults."""
    declared = {x.name: x.default_value for x in schema_of(operator).arguments}
    return declared | dict(zip(declared, args, strict=False)) | kwargs


def written_by(operator: Any, args: Any, kwargs: Any) -> list[Any]:
    """The arguments that an operator changes in place, by its schema."""
    declared = schema_of(operator).arguments
    given = dict(zip((argument.name for argument in declared), args, strict=False)) | kwargs
    return [given.get(a.name) for a in declared if a.alias_info and a.alias_info.is_write]


def gradients(
    outputs: list[Tensor], inputs: list[Tensor], incoming: list[Tensor], retain_graph: bool = False,
    create_graph: bool = False,
) -> tuple[Tensor | None, ...]:  # fmt: skip
    """`torch.autograd.grad` with unused inputs allowed, and without its import of SymPy."""
    options = retain_graph or create_graph, create_graph
    if (run := find("autograd.graph._engine_run_backward")) is None:
        return torch.autograd.grad(outputs, inputs, incoming, *options, allow_unused=True)
    return run((*outputs,), (*incoming,), *options, (*inputs,), True, accumulate_grad=False)


def compile_errors() -> type[Exception]:
    """What `torch.compile` raises when it cannot compile."""
    return find("_dynamo.exc.TorchDynamoException", RuntimeError)


@functools.cache
def autograd_function(
    name: str, forward: Callable[..., Any], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """The `apply` of a `torch.autograd.Function`, without the slow part that functorch needs.

    A `backward` that is a plain function is called by the node directly.
    """
    rule = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name, (torch.autograd.Function,), rule)
    if hasattr(function, "_backward_cls") and inspect.isfunction(backward):
        function._backward_cls.apply = backward
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def storage_key(x: Tensor | torch.UntypedStorage) -> int:
    """The same number for all views of one storage, whether or not it has memory."""
    return (x.untyped_storage() if isinstance(x, Tensor) else x)._cdata


def inductor(module: Any, inputs: Any, mode: str | None = None, options: Any = None) -> Any:
    compiler = importlib.import_module("torch._inductor")
    chosen = compiler.list_mode_options(mode) if mode else {}
    return compiler.compile(module, inputs, {**chosen, **(options or {})})


def triton_handle(kernel: Any, grid: tuple[int, ...], args: Any, options: Any) -> Any:
    """Compiles a launch without running it. Returns `(run, stream, arguments)`, such that
    `run(x, y, z, stream(), *arguments)` starts it on a grid of x · y · z programs.

    Returns None in the interpreter, or where this Triton's handles are not as expected.
    """
    if (compiled := kernel.warmup(*args, grid=grid, **options)) is None:
        return None
    try:
        driver = importlib.import_module("triton.runtime").driver.active
        run = compiled.run  # this loads the binary
        stream = functools.partial(driver.get_current_stream, driver.get_current_device())
        fixed = compiled.function, compiled.packed_metadata, None, None, None
    except (ImportError, AttributeError):
        return None
    named = [options[name] for name in kernel.arg_names[len(args) :]]
    return run, stream, (*fixed, *args, *named)

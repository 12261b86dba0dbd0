"""Holds every op, on every back end and instruction set, to the promises in docs/ops.md."""

import inspect

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.compare import seeded_masks
from tests.ops.internal import EVERY_OP
from tests.plans import forget_plans
from tests.targets import KERNELS, TARGETS, case
from tsfast import ops, reference
from tsfast.ops.core.call_plan import CallPlan
from tsfast.ops.core.planned import PLANNERS
from tsfast.ops.core.primitive import Primitive
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves
from tsfast.samples import all_samples
from tsfast.samples.comparison import (
    convert,
    errors,
    evaluate,
    output_gradient,
    to_double,
)

SAMPLES = EVERY_OP
# What traces an op sees no back end, so the slow interpreter need not repeat all of it.
UNCOMPILED = ("test_schema", "test_autograd_registration", "test_faketensor")
every_op = pytest.mark.parametrize("samples", SAMPLES.values(), ids=SAMPLES)
every_size = pytest.mark.parametrize(
    ("samples", "sizes"),
    [
        pytest.param(samples, sizes, id=f"{name}-{i}")
        for name, samples in SAMPLES.items()
        for i, sizes in enumerate([{}, {"batch": 0}, *samples.awkward])
    ],
)


@pytest.fixture(autouse=True)
def poisoned_buffers():
    """Deterministic mode fills `empty` with NaN, which shows any element that nothing wrote."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def arguments_on(target, samples, **sizes):
    if target.backend == "triton" and not samples.has_triton_kernel:
        pytest.skip("it has a C++ kernel only")
    return convert(samples.arguments(**sizes), lambda x: x.to(target.device))


def assert_within(found, tolerance):
    assert found
    assert {name: error for name, error in found.items() if not error <= tolerance} == {}


def interpreted(target):
    return target.backend == "triton" and target.device == "cpu"


def slow_in_the_interpreter(target, *values, slow=True):
    """The parameters of a case that has a quicker sibling on the same path through the code."""
    name = "-".join(getattr(x, "__name__", str(x)) for x in (target, *values))
    marks = [pytest.mark.slow] if slow and interpreted(target) else []
    return pytest.param(target, *values, marks=marks, id=name)


slow_if_interpreted = pytest.mark.parametrize(
    "kernel", [*map(slow_in_the_interpreter, KERNELS)], indirect=True
)


def inexact(x):
    return x.is_floating_point() or x.is_complex()


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours, self.names = [], set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.names.add(op.name())
        if op.namespace == "tsfast":
            self.ours.append((op, args, result))
        return result


def test_every_function_has_samples_and_a_reference_twin():
    functions = {name for name in ops.__all__ if name.islower()}
    assert functions == {name for name, x in vars(reference).items() if callable(x)}
    assert functions - set(SAMPLES) <= {"extract_frequencies"}  # a search, with its own tests
    for name in functions:
        assert inspect.signature(getattr(ops, name)) == inspect.signature(getattr(reference, name))


@every_size
def test_matches_the_float64_reference(target, samples, sizes):
    arguments = arguments_on(target, samples, **sizes)
    assert_within(errors(samples, arguments, target.backend), samples.tolerance)


@every_op
def test_matches_at_the_papers_size_on_three_threads(samples, threads):
    threads(3)
    sizes = samples.paper[0]
    arguments = samples.arguments(**{**sizes, "batch": max(2, sizes["batch"] // 8)})
    assert_within(errors(samples, arguments, "cpu"), samples.tolerance)
    runs = []
    for _ in range(2):
        torch.manual_seed(1)
        runs.append(evaluate(samples.op, arguments))
    assert all(torch.equal(runs[0][name], runs[1][name]) for name in runs[0])


def reversed_axes(x):
    order = tuple(reversed(range(x.dim())))
    return x.permute(order).contiguous().permute(order)


def swapped_last_axes(x):
    return x.mT.contiguous().mT if x.dim() > 1 else x


def sliced(x):
    return torch.stack([x, x, x], -1)[..., 1]


def lazily_conjugated(x):
    return x.conj().resolve_conj().conj()


def broadcast_one(output, position):
    return output.new_ones(()).expand(output.shape)


@every_op
@pytest.mark.parametrize(
    ("target", "layout"),
    [
        slow_in_the_interpreter(target, layout, slow=layout not in (reversed_axes, sliced))
        for target in TARGETS
        for layout in (reversed_axes, swapped_last_axes, sliced, lazily_conjugated)
    ],
    indirect=["target"],
)
def test_any_strides_and_nothing_overwritten(target, samples, layout):
    arguments = convert(arguments_on(target, samples), layout)
    if samples.name == "dropout" and layout in (reversed_axes, swapped_last_axes):
        arguments["p"] = 0.0  # the mask follows memory order; test_dropout.py covers that
    given = [(x, x.detach().clone()) for x in leaves(arguments)]

    def gradient_of(output, position):
        gradient = layout(output_gradient(output, position))
        given.append((gradient, gradient.clone()))
        return gradient

    assert_within(errors(samples, arguments, target.backend, gradient_of), samples.tolerance)
    assert all(torch.equal(now, before) for now, before in given)


@every_op
def test_the_stride_zero_gradient_of_a_sum(target, samples):
    found = errors(samples, arguments_on(target, samples), target.backend, broadcast_one)
    assert_within(found, 1e-4)  # such gradients mostly cancel


@every_op
def test_each_gradient_alone(kernel, samples):
    count = sum(x.requires_grad for x in leaves(samples.arguments()))
    for chosen in range(count):
        arguments = arguments_on(kernel, samples)
        for i, x in enumerate([x for x in leaves(arguments) if x.requires_grad]):
            x.requires_grad_(i == chosen)
        assert_within(errors(samples, arguments, kernel.backend), samples.tolerance)
    assert count > 0


@pytest.mark.parametrize("name", ["spectral_modulate", "feed_forward", "reversible_norm"])
def test_unneeded_gradients_are_not_computed(kernel, name):
    arguments = arguments_on(kernel, SAMPLES[name])
    for x in leaves(arguments)[1:]:
        x.requires_grad_(False)
    with Calls() as calls:
        evaluate(SAMPLES[name].op, arguments)
    assert [len(result) for op, _, result in calls.ours if "backward" in op.name()] == [1]


@every_op
@pytest.mark.parametrize(
    ("target", "dtype"),
    [
        slow_in_the_interpreter(target, dtype, slow=dtype is torch.float16)
        for target in TARGETS
        for dtype in (torch.bfloat16, torch.float16)
    ],
    indirect=["target"],
)
def test_half_precision(target, samples, dtype):
    arguments = arguments_on(target, samples)
    arguments = convert(arguments, lambda x: x.to(dtype) if x.is_floating_point() else x)
    assert_within(errors(samples, arguments, target.backend), 2e-2)
    results, wanted = (leaves(op(**arguments)) for op in (samples.op, samples.reference))
    assert [x.dtype for x in results] == [x.dtype for x in wanted]
    result = results[0]
    if leaves(arguments)[0].dtype == dtype and result.dim() > 0 and not result.is_complex():
        assert result.dtype == dtype


@every_op
@pytest.mark.parametrize("narrow_input", [False, True])
@slow_if_interpreted
def test_autocast(kernel, samples, narrow_input):
    arguments = arguments_on(kernel, samples)
    name, first = next(iter(arguments.items()))
    if narrow_input and torch.is_tensor(first) and first.is_floating_point():
        arguments[name] = first.detach().bfloat16().requires_grad_(first.requires_grad)
    op = torch.autocast(kernel.device, torch.bfloat16)(samples.op)
    assert_within(errors(samples, arguments, kernel.backend, op=op), 2e-2)


@every_op
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_under_autocast_the_dtype_is_torchs_and_the_error_near_torchs(samples, dtype):
    sizes = samples.paper[0]
    arguments = samples.arguments(**{**sizes, "batch": max(2, sizes["batch"] // 16)})
    op, plain = map(torch.autocast("cpu", dtype), (samples.op, samples.reference))
    with Calls() as calls:
        dtypes = [x.dtype for x in leaves(op(**arguments))]
    assert dtypes == [x.dtype for x in leaves(plain(**arguments))]
    assert calls.ours or samples.name == "wide_linear"  # which may go to oneDNN
    ours = errors(samples, arguments, "cpu", op=op)
    torchs = errors(samples, arguments, "reference", op=plain)
    has_planes = samples.name.endswith("bin_matmul") and dtype is torch.bfloat16  # torch has none
    tolerance = 1e-2 if has_planes else samples.tolerance
    assert_within({name: ours[name] - 1.5 * torchs[name] for name in ours}, tolerance)


@every_op
def test_float64_gradients_against_finite_differences(samples):
    arguments = convert(samples.arguments(), to_double)
    inputs = [x for x in leaves(arguments) if x.requires_grad]
    if samples.name == "reversible_norm":
        inputs = inputs[1:]  # the statistics of x are detached by definition
        arguments["x"].requires_grad_(False)

    def op(*_):
        torch.manual_seed(0)
        return samples.op(**arguments)

    assert torch.autograd.gradcheck(op, inputs, fast_mode=True)


@every_op
@pytest.mark.parametrize(
    ("kernel", "compiles"),
    [
        case(kernel, compiles, slow=compiles)  # the test after this one compiles each op too
        for kernel in KERNELS
        for compiles in ([False] if interpreted(kernel) else [False, True])
    ],
    indirect=["kernel"],
)
def test_opcheck_and_no_wait_on_the_host(kernel, samples, compiles):
    arguments = arguments_on(kernel, samples)
    with Calls() as calls:
        evaluate(samples.op, arguments)
    assert calls.ours
    if not samples.checks_indices or kernel.backend == "cpu" or kernel.device != "cpu":
        assert "aten::_local_scalar_dense" not in calls.names
    for op, args, _ in calls.ours:
        if "backward" in op.name():
            args = tree_map_only(torch.Tensor, torch.Tensor.detach, args)
        torch.library.opcheck(op, args, **({} if compiles else {"test_utils": UNCOMPILED}))


@every_op
@slow_if_interpreted
def test_compiles_without_a_graph_break(kernel, samples):
    torch.compiler.reset()
    compiled = torch.compile(samples.op, fullgraph=True, backend="aot_eager")
    for sizes in [{}, {"batch": 11}][: 2 - interpreted(kernel)]:  # the second has a dynamic batch
        arguments = arguments_on(kernel, samples, **sizes)
        assert_within(errors(samples, arguments, kernel.backend, op=compiled), samples.tolerance)


def second_derivatives(op, arguments):
    torch.manual_seed(0)
    inputs = [x for x in leaves(arguments) if x.requires_grad]
    y = leaves(op(**arguments))[0]
    loss = (y * output_gradient(y)).abs().square().sum()  # a norm keeps the plain sum constant
    first = torch.autograd.grad(loss, inputs, create_graph=True, materialize_grads=True)
    penalty = sum(grad.abs().square().sum() for grad in first)
    return torch.autograd.grad(penalty, inputs, materialize_grads=True)


def as_function(op, arguments):
    """The op as a function of its differentiable tensors, and their values."""
    inputs = [x for x in leaves(arguments) if x.requires_grad]

    def function(*values):
        given = {id(leaf): value for leaf, value in zip(inputs, values, strict=True)}
        swapped = tree_map_only(torch.Tensor, lambda x: given.get(id(x), x), arguments)
        torch.manual_seed(0)
        y = leaves(op(**swapped))[0]
        return torch.view_as_real(y) if y.is_complex() else y

    return function, tuple(x.detach() for x in inputs)


def forward_mode(op, arguments):
    function, values = as_function(op, arguments)
    return torch.func.jvp(function, values, tuple(map(output_gradient, values)))


def dual_tensors(op, arguments):
    function, values = as_function(op, arguments)
    with forward_ad.dual_level(), torch.no_grad():
        duals = [forward_ad.make_dual(x, output_gradient(x)) for x in values]
        return [x.clone() for x in forward_ad.unpack_dual(function(*duals))]


def per_sample_gradients(op, arguments):
    function, (first, *others) = as_function(op, arguments)
    grad = torch.func.grad(lambda *x: function(*x).square().sum(), tuple(range(1 + len(others))))
    batched = torch.func.vmap(grad, (0, *[None] * len(others)), randomness="same")
    return batched(torch.stack([first, first / 2]), *others)


def forward_jacobian(op, arguments):
    function, (first, *others) = as_function(op, arguments)
    along = lambda scales: function(first * scales[0] + scales[1], *others)  # noqa: E731
    return [torch.func.jacfwd(along, randomness="same")(first.real.new_tensor([1.0, 0.25]))]


def batched_gradients(op, arguments):
    function, values = as_function(op, arguments)
    y = function(*(x.requires_grad_() for x in values))
    incoming = torch.stack([output_gradient(y, i) for i in range(2)])
    return torch.autograd.grad(y, values, incoming, is_grads_batched=True)


@every_op
@pytest.mark.parametrize(
    ("transform", "planned"),
    [
        (second_derivatives, False),
        (second_derivatives, True),
        (forward_mode, False),
        (dual_tensors, True),
        (per_sample_gradients, False),
        (forward_jacobian, False),
        (batched_gradients, False),
        (batched_gradients, True),
    ],
)
def test_autograd_does_to_the_op_what_it_does_to_the_reference(samples, transform, planned):
    arguments = samples.arguments()
    if planned:
        evaluate(samples.op, arguments)
    actual = transform(samples.op, arguments)
    with seeded_masks():
        expected = transform(samples.reference, convert(arguments, to_double))
    assert_within(
        {
            i: relative_error(*pair, 0.1)
            for i, pair in enumerate(zip(actual, expected, strict=True))
        },
        2e-4,
    )
    assert any(x.abs().max() > 0 for x in actual)


@every_op
@slow_if_interpreted
def test_a_gradient_with_a_graph_is_the_kernels_gradient(kernel, samples):
    function, values = as_function(samples.op, arguments_on(kernel, samples))
    y = function(*(x.requires_grad_() for x in values))
    plain, again = (
        torch.autograd.grad(y, values, output_gradient(y), True, graph) for graph in (False, True)
    )
    assert max(relative_error(*pair, 0.1) for pair in zip(again, plain, strict=True)) <= 2e-4


@every_op
def test_repeatable_and_the_same_under_checkpointing(kernel, samples):
    arguments = arguments_on(kernel, samples)
    torch.manual_seed(3)
    plain = evaluate(samples.op, arguments)
    torch.manual_seed(3)
    again = evaluate(lambda **kw: checkpoint(samples.op, use_reentrant=False, **kw), arguments)
    assert all(torch.equal(plain[name], again[name]) for name in plain)


@every_op
def test_a_repeated_call_is_one_planned_node_with_the_same_bits(kernel, samples):
    awkward = samples.awkward[: 1 if interpreted(kernel) else None]
    cases = [(sizes, torch.clone) for sizes in awkward]
    if samples.name != "linear":  # which leaves other layouts to torch
        cases += [({}, layout) for layout in (reversed_axes, sliced)[: 2 - interpreted(kernel)]]
    for sizes, layout in cases:
        forget_plans()
        arguments, runs = convert(arguments_on(kernel, samples, **sizes), layout), []
        for _ in range(2):
            torch.manual_seed(1)
            runs.append(
                evaluate(samples.op, arguments, lambda *y, f=layout: f(output_gradient(*y)))
            )
        for name, first in runs[0].items():
            assert torch.equal(first, runs[1][name]) and first.dtype == runs[1][name].dtype
        (plan,) = [plan for planner in PLANNERS for plan in planner.plans.values()][-1:]
    assert isinstance(plan, CallPlan) and plan.kernels and all(plan.backwards.values())


@every_op
def test_backward_runs_where_forward_ran(kernel, samples):
    output = leaves(samples.op(**arguments_on(kernel, samples)))[0]
    with tsfast.use_backend("reference"), Calls() as calls:
        output.backward(output_gradient(output))
    is_view = samples.name == "transposed_copy"
    assert {args[0] for _, args, _ in calls.ours} == (set() if is_view else {kernel.backend})


@pytest.mark.parametrize("samples", all_samples().values(), ids=all_samples())
def test_a_bad_argument_is_named_before_any_kernel_runs(samples, monkeypatch):
    monkeypatch.setattr(Primitive, "__call__", lambda *_: pytest.fail("a kernel ran"))
    good = samples.arguments()
    for position, (name, value) in enumerate(good.items()):
        if not leaves(value):
            continue
        spoilers = [lambda x: x.detach().to(torch.int8), lambda x: "text"]
        if position > 0 and name != "t":  # step numbers may have any shape and real dtype
            spoilers.append(lambda x: x.to("meta"))
            spoilers.append(lambda x: x[None, None, None])
            spoilers.append(lambda x: to_double(x) if inexact(x) else x.float())
        for spoil in spoilers:
            bad = [spoil(x) for x in value] if isinstance(value, list) else spoil(value)
            with pytest.raises((TypeError, ValueError), match=name):
                samples.op(**{**good, name: bad})


def own_axes(samples):
    """The first result's axes along which a finite change at index 1 of the input stays at 1."""
    arguments = convert(samples.arguments(), to_double)
    arguments |= {"p": 1e-9} if "p" in arguments else {}  # a dropped value would hide its reach
    first = leaves(arguments)[0]
    with torch.no_grad():
        before = leaves(samples.reference(**arguments))[0]
        first[(1,) * first.dim()] += 10
        changed = ((leaves(samples.reference(**arguments))[0] - before).abs() > 1e-9).nonzero()
    assert len(changed)
    return [axis for axis in range(before.dim()) if (changed[:, axis] == 1).all()]


@every_op
def test_nan_stays_in_its_own_series(target, samples):
    arguments = arguments_on(target, samples)
    first = leaves(arguments)[0]
    torch.manual_seed(0)
    clean = leaves(samples.op(**arguments))[0]
    with torch.no_grad():
        first[(1,) * first.dim()] = torch.nan
    torch.manual_seed(0)
    result = leaves(samples.op(**arguments))[0]
    axes = own_axes(samples)
    assert axes or result.dim() == 0
    own = torch.zeros_like(result, dtype=torch.bool)
    own[tuple(1 if axis in axes else slice(None) for axis in range(result.dim()))] = True
    assert result[own].isnan().any()
    assert relative_error(result[~own], clean[~own]) <= 1e-6


@every_op
def test_a_constant_input_stays_finite(target, samples):
    arguments = arguments_on(target, samples)
    with torch.no_grad():
        leaves(arguments)[0].fill_(3)
    assert all(result.isfinite().all() for result in evaluate(samples.op, arguments).values())

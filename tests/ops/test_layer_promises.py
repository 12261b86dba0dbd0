"""Holds every declared layer and every named model to being the plain module that it replaces."""

import copy
import functools
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

from tests.compare import assert_close
from tests.models.small import CHANNELS, PRED_LEN, SEQ_LEN, inputs, small_model
from tests.ops.layers import LAYERS
from tsfast import ops
from tsfast.models import MODELS, TimeEmb
from tsfast.runtime.trees import leaves


def model_sample(name, batch=20, **options):
    return small_model(name, **options), inputs(batch)


BUILDERS = {
    **LAYERS,
    **{name: functools.partial(model_sample, name) for name in MODELS},
    "tfps-batch": functools.partial(model_sample, "tfps", norm="batch"),
    "calendar": functools.partial(model_sample, "fourier-transformer", embedding="calendar"),
    "fixed": functools.partial(model_sample, "fourier-transformer", embedding="fixed"),
}
every_module = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def stirred(build):
    module, args = build()
    with torch.no_grad():
        for weight in module.parameters():
            weight += 0.05 * torch.randn_like(weight)
    return module.eval(), args


def run(module, args, gradients=False):
    """Without gradients, since that is where the most is fused."""
    torch.manual_seed(1)
    with torch.set_grad_enabled(gradients):
        return leaves(module(*args))[0]


def parts(module, *kinds):
    return [(name, part) for name, part in module.named_modules() if name and type(part) in kinds]


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base = base

    weight = property(lambda self: self.base.weight)
    bias = property(lambda self: self.base.bias)

    def forward(self, x):
        return self.base(x) + F.linear(x, self.weight) / 2


class Larger(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if func is F.linear:
            return func(args[0], 1.5 * args[1].as_subclass(torch.Tensor), *args[2:])
        return super().__torch_function__(func, types, args, kwargs)


class Scaled(nn.Module):
    def forward(self, weight):
        return 1.5 * weight


def larger_forward(layer, x):
    return F.linear(x, 1.5 * layer.weight, layer.bias)


def subclass_weight(_module, _name, layer):
    layer._parameters["weight"] = layer.weight.detach().as_subclass(Larger)


# Each makes a linear layer act as if its weight were half as large again.
CHANGES = {
    "adapter": lambda module, name, layer: module.set_submodule(name, Adapted(layer)),
    "hook": lambda _, __, layer: layer.register_forward_hook(lambda m, x, y: larger_forward(m, *x)),
    "pre-hook": lambda _, __, layer: layer.register_forward_pre_hook(lambda m, x: 1.5 * x[0]),
    "forward": lambda _, __, layer: setattr(
        layer, "forward", functools.partial(larger_forward, layer)
    ),
    "parametrization": lambda _, __, layer: nn.utils.parametrize.register_parametrization(
        layer, "weight", Scaled()
    ),
    "tensor subclass": subclass_weight,
}


def test_every_public_layer_is_declared():
    declared = {type(build()[0]).__name__ for build in LAYERS.values()}
    assert declared == {name for name in ops.__all__ if not name.islower()}


@every_module
def test_each_change_to_each_linear_layer_counts(build):
    module, args = stirred(build)
    assert_close(run(module, args), run(module, args, gradients=True), 1e-4)
    for name, _ in parts(module, nn.Linear):
        merged = copy.deepcopy(module)
        merged.get_submodule(name).weight.data *= 1.5
        expected = run(merged, args)
        for change in CHANGES.values():
            changed = copy.deepcopy(module)
            change(changed, name, changed.get_submodule(name))
            assert_close(run(changed, args), expected, 1e-4)


@every_module
@pytest.mark.parametrize("training", [False, True])
def test_a_hook_on_any_part_is_called_and_changes_nothing(build, training):
    module, args = stirred(build)
    module.train(training)
    containers = (nn.ModuleList, nn.ModuleDict, nn.ParameterList)
    expected, called = run(module, args), []
    for name, part in module.named_modules():
        if not isinstance(part, containers):
            with part.register_forward_hook(lambda *_, name=name: called.append(name)):
                result = run(module, args)
            assert name in called
            if not (training and isinstance(part, nn.Dropout)):  # that one draws torch's masks
                assert_close(result, expected, 1e-4)


@every_module
@pytest.mark.parametrize("autocast", [False, True])
def test_planned_steps_repeat_the_first_bit_for_bit(build, autocast):
    module, (x, *rest) = stirred(build)
    x = x.requires_grad_() if x.is_floating_point() else x
    leaves, steps = [t for t in (x, *module.train().parameters()) if t.requires_grad], []
    for _ in range(3):
        with torch.autocast("cpu", enabled=autocast):
            y = run(module, (x, *rest), gradients=True)
        loss = y.float().sin().sum() + (x * x).sum() + (getattr(module, "aux_loss", None) or 0)
        steps.append([y, *torch.autograd.grad(loss, leaves, materialize_grads=True)])
    assert all(map(torch.equal, steps[0] * 2, steps[1] + steps[2]))


@every_module
def test_global_and_backward_hooks_are_called(build):
    module, args = stirred(build)
    wanted, forward, backward = (
        {part for _, part in parts(module, nn.Linear, nn.Dropout)},
        set(),
        set(),
    )
    with nn.modules.module.register_module_forward_hook(lambda part, *_: forward.add(part)):
        run(module, args)
    for _, part in parts(module, nn.Linear):
        part.register_full_backward_hook(lambda part, *_: backward.add(part))
    if (y := run(module, args, gradients=True)).requires_grad:
        y.sum().backward()
    assert wanted | {module} <= forward and backward == {
        part for _, part in parts(module, nn.Linear)
    }


@every_module
def test_every_weight_can_be_pruned_and_trained(build):
    module, args = stirred(build)
    masked = copy.deepcopy(module)
    owners = [
        (path, part) for path, part in module.named_modules() if type(part) is not nn.ParameterList
    ]
    for path, part in owners:
        for name in [name for name, weight in part._parameters.items() if weight is not None]:
            prune.l1_unstructured(part, name, 0.3)
            getattr(masked.get_submodule(path), name).data *= getattr(part, f"{name}_mask")
    for one in (module, masked):  # the pruned weights must follow a step
        for weight in one.parameters():
            weight.data *= 0.9
    for _ in range(2):
        if (y := run(module, args, gradients=True)).requires_grad:
            y.sum().backward()
    assert_close(run(module, args), run(masked, args), 1e-4)


@every_module
def test_weight_norm_and_dynamic_quantization(build):
    module, args = stirred(build)
    expected = run(module, args)
    with warnings.catch_warnings(action="ignore"):
        quantized = torch.ao.quantization.quantize_dynamic(module, {nn.Linear})
    assert not parts(quantized, nn.Linear)
    assert_close(run(quantized, args), expected, 0.25)  # a router may choose otherwise
    for _, part in parts(module, nn.Linear):
        parametrizations.weight_norm(part)
    assert_close(run(module, args), expected, 1e-4)


class AlwaysDrop(nn.Dropout):
    def forward(self, x):
        return F.dropout(x, 0.5, True)


@every_module
def test_each_dropout_is_a_child_that_can_be_switched_on_or_replaced(build):
    module, args = stirred(build)
    expected = run(module, args)
    for name, drop in parts(module, nn.Dropout):
        drop.train().p = 0.5
        assert not torch.equal(run(module, args), expected)
        module.set_submodule(name, AlwaysDrop().eval())
        assert not torch.equal(run(module, args), expected)
        module.set_submodule(name, nn.Identity())
        assert_close(run(module, args), expected, 1e-4)
    samples = type(module).__name__ == "SOFTS"  # its core is a draw in training
    if not samples and not any(
        isinstance(part, nn.Dropout | nn.BatchNorm1d | ops.PatternExperts | ops.AutoCorrelation)
        for part in module.modules()
    ):
        assert_close(run(module.train(), args), expected, 1e-4)  # nothing else drops


@every_module
@pytest.mark.parametrize("assign", [False, True])
def test_it_can_be_built_on_the_meta_device_and_loaded(build, assign):
    module, args = stirred(build)
    with torch.device("meta"):
        empty = build()[0].eval()
    if not assign:
        for buffer in empty.to_empty(device="cpu").buffers():
            buffer.fill_(7)
    empty.load_state_dict(module.state_dict(), assign=assign)
    assert torch.equal(run(empty, args), run(module, args))


@every_module
def test_batch_norms_become_synchronized(build):
    module, args = stirred(build)
    synced = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(module))
    synced = pickle.loads(pickle.dumps(synced))
    before, after = (
        [name for name, part in one.named_modules() if isinstance(part, kind)]
        for one, kind in ((module, nn.BatchNorm1d), (synced, nn.SyncBatchNorm))
    )
    assert before == after and list(synced.state_dict()) == list(module.state_dict())
    for training in (False, True):
        assert_close(run(synced.train(training), args), run(module.train(training), args), 1e-4)


@every_module
def test_per_sample_gradients_forward_mode_and_second_derivatives(build):
    module, args = stirred(build)
    weights = {name: weight.detach() for name, weight in module.named_parameters()}

    def loss(weights, *args):
        return leaves(torch.func.functional_call(module, weights, args))[0].sin().sum()

    def of_one(weights, *sample):
        return loss(weights, *(x[None] if torch.is_tensor(x) else x for x in sample))

    axes = [0 if torch.is_tensor(x) else None for x in args]
    each = (
        torch.func.vmap(torch.func.grad_and_value(of_one), (None, *axes))(weights, *args)
        if weights
        else None
    )
    if each is None:
        return assert_close(
            torch.func.vmap(of_one, (None, *axes))({}, *args).sum(), loss({}, *args), 1e-4
        )
    tangent = {name: torch.randn_like(weight) for name, weight in weights.items()}
    total, derivative = torch.func.jvp(lambda w: loss(w, *args), (weights,), (tangent,))
    learned = dict(module.named_parameters())
    grads = torch.autograd.grad(loss(learned, *args), [*learned.values()], materialize_grads=True)
    flat = lambda values: torch.cat([x.flatten() for x in values])  # noqa: E731
    if type(module).__name__ != "TimesNet":  # whose periods are the whole batch's
        assert_close(each[1].sum(), total, 1e-4, 1.0)
        assert_close(flat(x.sum(0) for x in each[0].values()), flat(grads), 1e-3)
    assert_close(derivative, flat(grads) @ flat(tangent.values()), 1e-3, float(flat(grads).norm()))

    def curvature(learned, *args):
        first = torch.autograd.grad(
            loss(learned, *args), [*learned.values()], create_graph=True, materialize_grads=True
        )
        along = flat(first) @ flat(tangent.values()).to(first[0])
        return flat(torch.autograd.grad(along, [*learned.values()], materialize_grads=True))

    ours = curvature(learned, *args)
    wide = [x.double() if torch.is_tensor(x) and x.is_floating_point() else x for x in args]
    with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        assert_close(ours, curvature(dict(module.double().named_parameters()), *wide), 2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_a_float64_input_is_named(name):
    model, (x, time) = model_sample(name)
    with pytest.raises(TypeError, match=r"^x is torch.float64"):
        model(x.double(), time)


def test_the_clustering_loss_under_checkpointing():
    layer, x = ops.PatternExperts(8, 2, 1), torch.randn(9, 8, requires_grad=True)
    gradients = []
    for call in (
        lambda: (layer(x), layer.aux_loss),
        lambda: (checkpoint(layer, x, use_reentrant=False), layer.aux_loss),
        lambda: checkpoint(lambda x: (layer(x), layer.aux_loss), x, use_reentrant=True),
    ):
        layer.zero_grad()
        call()[1].backward()
        gradients.append(layer.bases.grad)
    assert torch.allclose(*gradients[:2]) and torch.allclose(*gradients[1:])
    checkpoint(layer, x, use_reentrant=True)
    with pytest.raises(RuntimeError, match="reentrant"):
        layer.aux_loss.backward()


def test_a_backbone_that_needs_the_time_gets_it():
    backbone, (x, time) = model_sample("cyclenet")
    backbone.transform.cycle.data.data.normal_()
    model = TimeEmb(SEQ_LEN, PRED_LEN, CHANNELS, (), backbone=backbone)
    assert not torch.allclose(model(x, time), model(x, time + 1))


def test_a_changed_linear_model_folds_with_its_changes():
    model, _ = stirred(BUILDERS["dlinear"])
    merged = copy.deepcopy(model)
    merged.streams[1].head.weight.data *= 1.5
    model.streams[1].head = Adapted(model.streams[1].head)
    for pair in zip(model.fold(), merged.fold(), strict=True):
        assert_close(*pair, 1e-4)
    model.streams[0].head.register_forward_hook(lambda *args: args[2].relu())
    with pytest.raises(ValueError, match="not affine"):
        model.fold()


def test_the_rate_is_still_an_attribute_and_older_pickles_gain_the_child():
    layer, x = ops.FeedForward(4, 8, dropout=0.5), torch.randn(9, 4)
    layer.dropout = 0.25
    assert layer.drop.p == layer.dropout == 0.25
    state = copy.deepcopy(layer).__getstate__() | {"dropout": 0.25}
    del state["_modules"]["drop"]
    older = object.__new__(ops.FeedForward)
    older.__setstate__(state)
    assert torch.equal(run(older, [x]), run(layer, [x]))


def test_a_class_that_was_patched_before_the_import_is_called():
    program = """
import functools, torch
from torch import nn
nn.Linear.forward = functools.wraps(nn.Linear.forward)(lambda self, x: x * 0 + 7)
from tsfast import ops
assert ops.FeedForward(4, 4)(torch.randn(3, 4)).eq(7).all()
"""
    subprocess.run([sys.executable, "-c", program], check=True)

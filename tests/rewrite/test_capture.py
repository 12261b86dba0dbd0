"""A capture does not change what Python means, and the kernels still run."""

import collections
import copy
import dataclasses
import functools
import gc
import math
import random
import threading
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.rewrite.small import mlp, module, ran_kernel, rows


@pytest.fixture(params=[None, True], ids=["where it pays", "at any size"])
def accelerate(request):
    return functools.partial(tsfast.accelerate, graphs=request.param)


def masked_attention(fill):
    def forward(self, x, hidden):
        scores = (self.q(x) @ x.mT / 4).masked_fill(hidden, fill)
        return scores.softmax(-1) @ x.nan_to_num()

    return module(forward, q=nn.Linear(16, 16))


@pytest.mark.parametrize("fill", [-1e4, -1e9, -math.inf])
@pytest.mark.parametrize("scale", [1, 300, 1e5])
def test_a_mask_fills_the_scores_at_any_scale(fill, scale, accelerate):
    plain, future = masked_attention(fill), torch.ones(24, 24).triu(1).bool()
    fused = accelerate(copy.deepcopy(plain), (torch.randn(4, 24, 16), future))
    x = scale * torch.randn(4, 24, 16)
    assert (fused(x, future) - plain(x, future)).norm() < 1e-3 * plain(x, future).norm()
    assert "attention" in [entry.kind for entry in tsfast.acceleration_report(fused).swapped]


@pytest.mark.parametrize("fill", [-1e9, -math.inf])
def test_hidden_keys_may_be_missing_and_whole_rows_hidden(fill, accelerate):
    plain, x = masked_attention(fill), torch.randn(4, 24, 16)
    hidden = torch.zeros(4, 24, 24, dtype=torch.bool)
    fused = accelerate(copy.deepcopy(plain), (x, hidden))
    x[0, 3], hidden[0, :, 3], hidden[1, 5] = math.nan, True, True
    assert_close(fused(x, hidden), plain(x, hidden), equal_nan=True)


def decoder():
    parts = {"up": nn.Linear(32, 256), "drop": nn.Dropout(0.3), "down": nn.Linear(256, 32, False)}
    return module(lambda m, x: m.down(m.drop(F.gelu(m.up(x))))[:, -4:], **parts)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("inside", [False, True])
def test_both_passes_of_a_checkpoint_draw_the_same_masks(reentrant, inside, accelerate):
    def recomputed(self, x):
        return checkpoint(self.block, x, use_reentrant=reentrant)

    model = module(recomputed, block=decoder())
    xs = [torch.randn(8, length, 32, requires_grad=True) for length in (24, 20, 24, 16)]
    accelerate(*((model, xs[0]) if inside else (model.block, xs[0])))
    for _ in range(5):  # across the count at which other calls are captured
        model.zero_grad()
        y = sum(model(x) for x in xs)
        (loss := (y * torch.randn_like(y)).sum()).backward()
        weight = model.block.down.weight  # the loss is linear in it
        assert_close((weight.grad * weight).sum(), loss, rtol=1e-3, atol=1e-3)
    counts = tsfast.acceleration_report(model if inside else model.block).calls
    assert counts["block" if inside else ""]["graph"] >= 8


def test_a_seed_repeats_whatever_ran_before(accelerate):
    start = decoder()

    def run():
        torch.manual_seed(0)
        model = accelerate(copy.deepcopy(start))
        return [model(torch.randn(8, length, 32)) for length in (24, 20) * 6]

    assert_close(run(), run(), rtol=0, atol=0)


def test_capturing_leaves_no_trace(accelerate):
    def forward(self, x):
        self.calls.append(random.random())
        return self.mlp(self.block(x.mul_(2)) + torch.randn(8))

    model = module(forward, norm=nn.BatchNorm1d(8), mlp=mlp(0.1), calls=[])
    model.block = lambda x: model.norm(x)
    x = rows()
    before = x.clone(), torch.get_rng_state(), copy.deepcopy(model.state_dict()), random.getstate()
    accelerate(model, x)
    assert_close((x, torch.get_rng_state(), model.state_dict()), before[:3])
    assert random.getstate() == before[3] and not model.calls
    assert [ran_kernel(model(x)) for _ in range(2)] == [False, True] and len(model.calls) == 2


def test_a_cache_is_asked_at_every_call(accelerate):
    projection = functools.lru_cache(lambda size: torch.randn(size, size))
    model = accelerate(module(lambda m, x: m.mlp(x @ projection(8)), mlp=mlp()), x := rows())
    first = model(x)
    assert_close(model(x), first)
    projection.cache_clear()
    torch.manual_seed(1)
    others = [model(x) for _ in range(6)]
    assert ran_kernel(others[-1]) and not any(torch.allclose(y, first) for y in others)


def test_an_error_comes_from_the_models_own_line_and_leaves_the_modes(accelerate):
    def forward(self, x, index):
        with torch.no_grad(), torch.autocast("cpu"):
            shift = self.table(index)
        return self.mlp(x + shift)

    model = module(forward, table=nn.Embedding(5, 8), mlp=mlp())
    accelerate(model, (x := rows(), torch.tensor([1])))
    with pytest.raises(IndexError) as caught:
        model(x, torch.tensor([9]))
    assert any(
        entry.name == "forward" and __file__ in str(entry.path) for entry in caught.traceback
    )
    assert torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")
    assert ran_kernel(model(x, torch.tensor([2])))


def test_layers_keep_their_classes_and_modes(accelerate):
    model = accelerate(mlp(0.5), x := rows()).eval()
    assert [type(layer) for layer in model.modules()] == [type(layer) for layer in mlp().modules()]
    assert_close(model(x), model(x))
    model[2].train()
    assert not torch.equal(model(x), model(x))


def lazy():
    return nn.Sequential(nn.LazyLinear(8), mlp())


def normalised():
    return nn.Sequential(nn.utils.weight_norm(nn.Linear(8, 8)), mlp())


def parametrized():
    return nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)), mlp())


def recurrent():
    def forward(self, x):
        y, self.state = self.lstm(x, self.state and [part.detach() for part in self.state])
        return self.mlp(y)

    return module(forward, lstm=nn.LSTM(8, 8), mlp=mlp(), state=None)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("has_run", [False, True])
@pytest.mark.parametrize("build", [lazy, normalised, parametrized, recurrent])
def test_models_that_change_themselves_train_as_they_did(build, has_run, accelerate):
    def trained(change):
        torch.manual_seed(0)
        model, x = build(), rows()
        if has_run:
            model(x)
        change(model, x)
        for _ in range(6):
            (y := model(x)).square().mean().backward()
            torch.optim.SGD(model.parameters(), 0.1).step()
        return y

    assert_close(y := trained(accelerate), trained(lambda *_: None), rtol=1e-3, atol=1e-4)
    assert ran_kernel(y)


@dataclasses.dataclass(frozen=True, slots=True)
class Batch:
    x: torch.Tensor
    gain: float = 1.0


Result = collections.namedtuple("Result", "y rest")


def test_arguments_and_results_may_be_any_container(accelerate):
    def forward(self, batch, *, more):
        return Result(self.mlp(batch.x) * batch.gain, {"batch": Batch(more[0] + 1), "none": None})

    plain = module(forward, mlp=mlp())
    fused = accelerate(copy.deepcopy(plain), {"batch": Batch(rows()), "more": [rows()]})
    for gain in (1.0, 2.0):
        batch, more = Batch(rows(), gain), [rows()]
        found, wanted = (model(batch=batch, more=more) for model in (fused, plain))
        assert_close((found.y, found.rest["batch"].x), (wanted.y, wanted.rest["batch"].x))
        assert type(found) is Result and found.rest["none"] is None
    assert tsfast.acceleration_report(fused).calls[""]["graph"] >= 1


def test_attributes_of_tensors_and_switches_of_torch_count(accelerate, threads):
    def forward(self, x):
        y = self.mlp(x) * getattr(x, "gain", 1) * torch.get_num_threads()
        if self.tags:
            y.tag = 3
        return y

    threads(1)
    model = accelerate(module(forward, mlp=mlp(), tags=False), x := rows())
    first, x.gain = model(x), 2
    assert_close(model(x), 2 * first)
    threads(3)
    assert_close(model(x.clone()), 3 * first)
    model.tags = True
    assert [model(rows()).tag for _ in range(6)] == [3] * 6


def test_a_size_is_not_taken_for_the_values_of_a_new_tensor(accelerate):
    def forward(self, x):
        return self.mlp(x) * x.new(x.size()).copy_(x.sum(1, keepdim=True)) + x.new((3,))

    plain, x = module(forward, mlp=mlp()), rows()
    fused = accelerate(copy.deepcopy(plain), x)
    assert_close(fused(x), plain(x), rtol=1e-3, atol=1e-4)
    assert tsfast.acceleration_report(fused).calls[""]["graph"] == 1


def test_a_function_keeps_its_own_backward(accelerate):
    class Reversed(torch.autograd.Function):
        forward = staticmethod(lambda _, x: x * 1)
        backward = staticmethod(lambda _, grad: -grad)

    plain, x = module(lambda m, x: m.mlp(Reversed.apply(x)), mlp=mlp()), rows().requires_grad_()
    ys = [model(x) for model in (accelerate(copy.deepcopy(plain), x), plain)]
    assert_close(*(torch.autograd.grad(y.sum(), x) for y in ys))
    assert ran_kernel(ys[0])


def test_fused_activations_hold_at_extreme_values():
    plain = module(lambda _, x: (2 * x + 1).sigmoid().log() + F.gelu(x * 1e28).sign())
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    x = torch.linspace(-40, 40, 999)
    assert_close(fused(x), plain(x))
    assert tsfast.acceleration_report(fused).swapped
    huge = torch.tensor([1e20, -1e30]).repeat(2000).requires_grad_()
    tsfast.ops.activation_dropout(huge, "gelu", 1e-9).sum().backward()
    assert_close(huge.grad[:2], torch.tensor([1.0, 0.0]))


def test_models_in_threads_each_get_their_graphs(accelerate):
    models, results = [mlp(0.1) for _ in range(4)], []

    def train(model):
        accelerate(model, rows())
        results.extend(ran_kernel(model(rows())) for _ in range(5))

    threads = [threading.Thread(target=train, args=[model]) for model in models]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == [True] * 20


def test_a_shallow_copy_runs_on_its_own_attributes(accelerate):
    model = accelerate(module(lambda m, x: m.mlp(x) * m.gain, mlp=mlp(), gain=1), x := rows())
    replica = model._replicate_for_data_parallel()
    replica.gain = 2
    assert_close(replica(x), wanted := 2 * model(x))
    del model
    assert_close(copy.deepcopy(replica)(x), wanted)


def test_a_garbage_collection_is_no_part_of_the_model():
    collections_seen, threshold = [], gc.get_threshold()
    gc.callbacks.append(lambda phase, _: collections_seen.append(phase))
    gc.set_threshold(10, 10**6, 10**6)
    try:
        model = tsfast.accelerate(mlp(), rows())
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*threshold)
    assert collections_seen
    assert gc.isenabled()
    assert not tsfast.acceleration_report(model).skipped
    assert ran_kernel(model(rows()))


def test_a_later_import_keeps_a_graph_unless_the_code_names_it():
    library, x = types.ModuleType("library"), rows()
    model = module(lambda self, x: self.mlp(x) * getattr(library, "gain", 1), mlp=mlp())
    before = tsfast.accelerate(model, x)(x)
    library.unrelated = 2
    assert_close(model(x), before)
    assert tsfast.acceleration_report(model).calls[""] == {"graph": 2, "python": 0}
    library.gain = 2
    assert_close(model(x), 2 * before)

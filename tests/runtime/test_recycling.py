import pytest
import torch

from tests.compare import assert_close
from tsfast import ops
from tsfast.ops.core import primitive
from tsfast.runtime import recycling, replay
from tsfast.runtime.recycling import SMALLEST, Recycler
from tsfast.samples import all_samples
from tsfast.samples.comparison import evaluate


@pytest.fixture
def recycler(monkeypatch):
    monkeypatch.setattr(primitive, "recycler", fresh := Recycler(4 * SMALLEST))
    monkeypatch.setattr(replay, "recycler", fresh)
    return fresh


def result(size=SMALLEST):
    return ops.activation_dropout(torch.ones(size // 4), "relu")


def held(recycler):
    return [block.address for block in recycler._blocks]


def test_a_freed_result_is_used_again(recycler):
    address = result().data_ptr()
    others = [torch.empty(SMALLEST // 4) for _ in range(4)]
    again = result()
    assert again.data_ptr() == address and address not in [x.data_ptr() for x in others]
    assert again.resize_(SMALLEST).shape == (SMALLEST,) and again._base is None


HOLDERS = {
    "itself": lambda y: y,
    "a view": lambda y: y[5:7],
    "a detached copy": lambda y: y.detach(),
    "its storage": lambda y: y.untyped_storage(),
    "numpy": lambda y: y.numpy(),
    "dlpack": lambda y: y.__dlpack__(),
    "a graph": lambda y: (y * torch.ones(1, requires_grad=True)).sum(),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_memory_that_anything_holds_is_left_alone(recycler, hold):
    y = result()
    address, holder = y.data_ptr(), hold(y)
    del y
    assert result().data_ptr() != address
    assert holder is not None


@pytest.mark.parametrize(
    "change",
    [torch.Tensor.share_memory_, torch.Tensor.numpy, lambda y: y.untyped_storage().resize_(8)],
)
def test_memory_that_its_owner_changed_is_given_up(recycler, change):
    change(result())
    storage = result().untyped_storage()
    assert not storage.is_shared() and storage.resizable() and storage.nbytes() == SMALLEST


def test_the_budget_holds_and_idle_memory_makes_way(recycler):
    kept = [result() for _ in range(6)]
    assert held(recycler) == [y.data_ptr() for y in kept[:4]]
    kept.clear()
    large = result(3 * SMALLEST)
    assert len(held(recycler)) == 2 and held(recycler)[-1] == large.data_ptr()
    too_large = result(5 * SMALLEST)
    assert too_large.data_ptr() not in held(recycler) and len(held(recycler)) == 2


@pytest.mark.parametrize("name", ["spectral_modulate", "moe_mlp", "series_decompose"])
def test_what_the_memory_held_before_does_not_show(name, recycler, monkeypatch):
    monkeypatch.setattr(primitive, "SMALLEST", 1)
    samples, runs = all_samples()[name], []
    for _ in range(2):
        torch.manual_seed(0)
        runs.append({k: v.clone() for k, v in evaluate(samples.op, samples.arguments()).items()})
        assert recycler._blocks
        for block in recycler._blocks:
            block.storage.fill_(255)
    for key, first in runs[0].items():
        assert_close(runs[1][key], first, 0)


def test_a_bad_budget_is_named(monkeypatch):
    monkeypatch.setenv("TSFAST_RECYCLE_MB", "plenty")
    with pytest.raises(ValueError, match="TSFAST_RECYCLE_MB is 'plenty'"):
        recycling._budget()

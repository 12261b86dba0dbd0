"""A module that stores a new tuple, list or dict at every call still gets a graph."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import graph_calls, mlp, module, rows


def keeps_lstm_state(self, x):
    y, (h, c) = self.lstm(self.mlp(x), self.state)
    self.state = h.detach(), c.detach()
    return y


def rebuilds_a_cache(self, x):
    y = self.mlp(x)
    self.state = {**(self.state or {}), "signs": y.sign().detach()}
    return y


def shifts_a_nested_history(self, x):
    y = self.mlp(x)
    older, (newer, gain) = self.state or [x, (x, 2)]
    self.state = [newer, (y.detach(), gain)]
    return y + gain * older - newer


def build(forward):
    return module(forward, mlp=mlp(), lstm=nn.LSTM(8, 8), state=None, earlier=None)


def step(model, x):
    y = model(x)
    return y, torch.autograd.grad(y.square().sum(), model.mlp[0].weight), model.state


def pair(forward):
    plain = build(forward)
    return plain, tsfast.accelerate(copy.deepcopy(plain), graphs=True)


def follow(plain, fused, count):
    for _ in range(count):
        assert_close(step(fused, x := rows(16)), step(plain, x), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("forward", [keeps_lstm_state, rebuilds_a_cache, shifts_a_nested_history])
def test_the_whole_module_runs_as_a_graph(forward):
    plain, fused = pair(forward)
    follow(plain, fused, 5)
    plain.state = fused.state = None
    follow(plain, fused, 3)
    report = tsfast.acceleration_report(fused)
    assert report.calls == {"": {"graph": 5, "python": 3}} and report.swapped


@pytest.mark.parametrize(
    ("forward", "change"),
    [
        (rebuilds_a_cache, lambda state: {"other": 1.0, **state}),
        (rebuilds_a_cache, lambda state: {"other": state["signs"]}),
        (shifts_a_nested_history, lambda state: [state[0], (state[1][0], 3)]),
        (shifts_a_nested_history, lambda state: [state[0][:1], state[1]]),
        (shifts_a_nested_history, lambda state: [state[0], (state[0], 2)]),
    ],
)
def test_a_container_with_other_contents_is_not_mistaken(forward, change):
    plain, fused = pair(forward)
    follow(plain, fused, 4)
    before = graph_calls(fused)
    plain.state, fused.state = change(plain.state), change(fused.state)
    follow(plain, fused, 6)
    assert graph_calls(fused) > before > 0


def test_the_old_container_may_move_to_another_attribute():
    def forward(self, x):
        y = self.mlp(x) + (self.earlier[0] if self.earlier else 0)
        self.earlier, self.state = self.state, (y.detach(),)
        return y

    plain, fused = pair(forward)
    follow(plain, fused, 8)
    assert tsfast.acceleration_report(fused).swapped


def test_a_reset_to_a_known_container_is_seen():
    def forward(self, x):
        y = self.mlp(x) + (self.state is self.earlier)
        self.state = (y.detach(),)
        return y

    plain, fused = pair(forward)
    plain.earlier, fused.earlier = (rows(16),), (rows(16),)
    follow(plain, fused, 3)
    plain.state, fused.state = plain.earlier, fused.earlier
    follow(plain, fused, 3)
    assert graph_calls(fused) >= 3


@pytest.mark.filterwarnings("ignore:tsfast.freeze has no plan")
@pytest.mark.parametrize(
    ("forward", "outcome"),
    [(keeps_lstm_state, "carries `state`"), (rebuilds_a_cache, "in one call")],
)
def test_a_plan_may_write_such_a_container_but_not_read_it(forward, outcome):
    plain = build(forward).eval()
    frozen = tsfast.freeze(copy.deepcopy(plain), rows(16))
    for _ in range(4):
        with torch.no_grad():
            assert_close(frozen(x := rows(16)), plain(x), rtol=1e-3, atol=1e-4)
    assert outcome in frozen.report()

"""Random programs that branch, raise, index by value and keep state, over a life of many calls."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import tsfast
from tests.rewrite import programs

SEEDS = [range(12), pytest.param(range(12, 200), marks=pytest.mark.slow)]


def source(seed, among=programs.STATELESS + programs.STATEFUL):
    return programs.source(seed, detours=0.12, among=among)


def outcome(call, x, seed, learns):
    """The first result and the input's gradient, or the class of the error."""
    for generator in (random.seed, np.random.seed, torch.manual_seed):
        generator(seed)
    try:
        y = call(x := x.clone().requires_grad_(learns))[0]
        if y.grad_fn is None:
            return [y]
        return [y, *torch.autograd.grad(y.abs().square().sum(), x, materialize_grads=True)]
    except (AssertionError, IndexError, RuntimeError, TypeError) as error:
        return type(error)


def assert_same(found, wanted, text):
    if isinstance(wanted, type) or isinstance(found, type):
        assert found is wanted, text
        return
    for y, z in zip(found, wanted, strict=True):
        finite = z.isfinite()
        assert torch.equal(y.isfinite(), finite), text
        assert (y - z)[finite].norm() <= 2e-2 * z[finite].norm() + 1e-3, text


def requests(seed, count):
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    for _ in range(count):
        size, scale = draw.choice((3, 3, 3, 1)), draw.choice((1, 1, 1, 1e-6, 8))
        yield scale * torch.randn(size, programs.SIDE, programs.SIDE, generator=generator)


CHANGES = (
    lambda model: setattr(model, "scale", model.scale + 1),
    lambda model: model.options.update(gain=model.options["gain"] / 2),
    lambda model: model.train(not model.training),
    lambda model: model.linear.weight.detach().mul_(0.5),
    lambda model: model.other.register_forward_hook(lambda *args: args[2] + 1),
)


def lives_the_same(seed, monkeypatch):
    """Returns the number of calls that ran the whole program as a graph."""
    plain = programs.program(text := with_an_mlp(source(seed)), 0.0)
    fused, draw = tsfast.accelerate(copy.deepcopy(plain), graphs=True), random.Random(seed)
    returned = 0
    for i, x in enumerate(requests(seed, 16)):
        if i % 5 == 4:
            change = draw.choice(CHANGES)
            change(plain), change(fused)
            monkeypatch.setattr(programs.SETTINGS, "gain", draw.choice((1.0, 0.5)))
        found, wanted = (outcome(model, x, i, True) for model in (fused, plain))
        assert_same(found, wanted, text)
        returned += not isinstance(wanted, type)
    assert (fused.count, fused.history, fused.steps) == (plain.count, plain.history, plain.steps)
    assert ran_a_graph(fused) or not returned, text
    return tsfast.acceleration_report(fused).calls[""]["graph"]


@pytest.mark.parametrize("seeds", SEEDS, ids=["few", "many"])
def test_an_accelerated_program_behaves_as_it_did(seeds, monkeypatch):
    ran = [lives_the_same(seed, monkeypatch) for seed in seeds]
    assert sum(map(bool, ran)) > len(seeds) / 3 and not all(ran)


def effects_of(model):
    seen = model.forward.__globals__["OUTSIDE"]
    exact = (
        seen.log,
        seen.count,
        seen.table,
        seen.lists,
        [*seen.array],
        repr(seen.ticks),
        seen.file.getvalue(),
    )
    return exact, pytest.approx([float(x) for x in (seen.total, *seen.recent)], rel=1e-2, abs=1e-3)


def twins(text, p):
    """Each has objects of its own outside the model."""
    plain, fused = (programs.program(text, p) for _ in range(2))
    fused.load_state_dict(plain.state_dict())
    return plain, fused


def with_an_mlp(text):
    return text.replace("kept = []", "kept = []; x0 = x0 + m.mlp(x0)")


def ran_a_graph(model):
    return any(counts["graph"] for counts in tsfast.acceleration_report(model).calls.values())


@pytest.mark.parametrize("effect", programs.EFFECTS)
@pytest.mark.parametrize("seed", range(2))
def test_an_effect_happens_once_for_each_call(effect, seed):
    text = with_an_mlp(programs.source(seed, detours=0.3, among=[effect]))
    plain, fused = twins(text.replace("    return", f"    v = x0; {effect}\n    return"), 0.0)
    tsfast.accelerate(fused, x := programs.batch(3), graphs=True)
    for i in range(6):
        (ours, our_values), (theirs, their_values) = effects_of(fused), effects_of(plain)
        assert ours == theirs and our_values.expected == their_values, text
        assert_same(*(outcome(model, x, i, True) for model in (fused, plain)), text)
    assert ran_a_graph(fused), text


@pytest.mark.parametrize("seed", range(12))
def test_one_random_state_gives_one_result_whatever_ran_before(seed):
    among = ["v = v + torch.randn(SIDE)", "v = m.drop(v)", "v = v if v.sum() > 0 else -v"]
    text = with_an_mlp(programs.source(seed, detours=0.2, among=among))
    model, given = tsfast.accelerate(programs.program(text, 0.3), graphs=True), [*requests(seed, 3)]
    first = [outcome(model, x, 0, True) for x in given]
    for _ in range(3):
        for x, wanted in zip(given, first, strict=True):
            assert_same(outcome(model, x, 0, True), wanted, text)
            with torch.no_grad():
                assert_same(outcome(model, x, 0, False), wanted[:1], text)
    assert ran_a_graph(model), text


@pytest.mark.parametrize("seed", range(4))
def test_threads_share_an_accelerated_program(seed):
    among = [x for x in programs.STATELESS if "m." not in x and "assert" not in x]
    plain, fused = twins(text := with_an_mlp(source(seed, among)), 0.0)
    tsfast.accelerate(fused.eval(), graphs=True)
    given = [*requests(seed, 32)]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(fused, given))
    for x, answer in zip(given, answers, strict=True):
        assert_same(answer[:1], plain.eval()(x)[:1], text)
    assert ran_a_graph(fused), text


def frozen_pair(text):
    """There is no frozen model if the program refuses the example."""
    plain, x = programs.program(text, 0.0).eval().requires_grad_(False), 0.1 * programs.batch(3)
    is_refused = isinstance(outcome(copy.deepcopy(plain), x, 0, False), type)
    return None if is_refused else tsfast.freeze(plain, x), plain


def serves_the_same(seed):
    """Returns whether it has a plan."""
    frozen, plain = frozen_pair(text := source(seed))
    if frozen is None:
        return False
    for i, x in enumerate(requests(seed, 16)):
        assert_same(*(outcome(model, x, i, False) for model in (frozen, plain)), text)
    return "kernels in C++" in frozen.report()


@pytest.mark.parametrize("seeds", SEEDS, ids=["few", "many"])
def test_a_frozen_program_behaves_as_it_did(seeds):
    planned = [serves_the_same(seed) for seed in seeds]
    assert sum(planned) > len(seeds) / 3 and not all(planned)


@pytest.mark.parametrize("statement", programs.STATELESS + programs.STATEFUL)
def test_each_behaviour_between_two_patterns(statement, monkeypatch):
    lines = "v = m.down(F.gelu(m.up(x)))", statement, "return m.norm(v + m.linear(v)),"
    text = "\n    ".join(["def forward(m, x):", *lines])
    frozen, served = frozen_pair(text)
    plain = programs.program(text, 0.0)
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    for i, x in enumerate(requests(0, 12)):
        assert_same(*(outcome(model, 3 * x, i, False) for model in (frozen, served)), text)
    for i, x in enumerate(requests(0, 8)):
        if i == 4:
            monkeypatch.setattr(programs.SETTINGS, "gain", 0.5)
            for change in CHANGES[:3]:
                change(plain), change(fused)
        assert_same(*(outcome(model, 3 * x, i, True) for model in (fused, plain)), text)
    assert tsfast.acceleration_report(fused).swapped


@pytest.mark.parametrize("seed", range(6))
def test_threads_get_their_own_answers(seed):
    among = [x for x in programs.STATELESS if "assert" not in x and "SIDE]" not in x]
    frozen, plain = frozen_pair(text := source(seed, among))
    given = [*requests(seed, 48)]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(frozen, given))
    for x, answer in zip(given, answers, strict=True):
        assert_same(answer[:1], plain(x)[:1], text)

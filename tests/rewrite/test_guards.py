"""A graph notices each change that Python would, and harmless Python costs no graph."""

import abc
import argparse
import collections
import contextlib
import contextvars
import copy
import dataclasses
import enum
import functools
import importlib
import inspect
import logging
import operator
import sys
import threading
import types
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import graph_calls, mlp, module, ran_kernel, rows


def a_computed_name():
    return lambda m: getattr(m, "gain_" + str(1)), lambda m: setattr(m, "gain_1", 2.0)


def a_formatted_name_that_is_absent():
    return lambda m: getattr(m, f"gain_{2}", 1.0), lambda m: setattr(m, "gain_2", 2.0)


def a_name_in_a_loop():
    def read(m):
        for i in range(2):
            name = f"gain_{i}"
            gain = getattr(m, name)
        return gain

    return read, lambda m: setattr(m, "gain_1", 2.0)


def the_dict_of_an_object():
    config = argparse.Namespace(gain=1.0)
    return lambda _: sum(vars(config).values()), lambda _: setattr(config, "other", 1.0)


def an_attrgetter():
    config = argparse.Namespace(gain=1.0)
    return lambda _: operator.attrgetter("ga" + "in"[:])(config), lambda _: setattr(
        config, "gain", 2
    )


def a_cached_getter():
    settings = functools.lru_cache(lambda: argparse.Namespace(gain=1.0))
    return lambda _: settings().gain, lambda _: setattr(settings(), "gain", 2.0)


def a_cached_getter_with_other_entries():
    settings = functools.lru_cache(lambda _: argparse.Namespace(gain=1.0))
    settings("other")
    return lambda _: settings("own").gain, lambda _: setattr(settings("own"), "gain", 2.0)


def a_cleared_cache():
    config = {"gain": 1.0}
    gain = functools.cache(lambda: config["gain"])
    return lambda _: gain(), lambda _: (config.update(gain=2.0), gain.cache_clear())


def a_context_variable():
    gain = contextvars.ContextVar("gain")
    return lambda _: gain.get(1.0), lambda _: gain.set(2.0)


def an_attribute_in_slots():
    config = type("Config", (), {"__slots__": ["gain"]})()
    return lambda _: getattr(config, "gain", 1.0), lambda _: setattr(config, "gain", 2.0)


def an_attribute_of_a_weight():
    def change(m):
        m.mlp[0].weight.gain = 2.0

    return lambda m: getattr(m.mlp[0].weight, "gain", 1.0), change


def an_attribute_of_the_class():
    return lambda m: getattr(m, "gain", 1.0), lambda m: setattr(type(m), "gain", 2.0)


def a_key_that_is_absent():
    options = {"other": 0}
    return lambda _: options.get("gain", 1.0), lambda _: options.update(
        gain=options.pop("other") + 2
    )


def the_order_of_a_dict():
    gains = collections.OrderedDict(a=1.0, b=2.0)
    return lambda _: next(iter(gains.values())), lambda _: gains.move_to_end("a")


def a_reloaded_function():
    def gain():
        return 1.0

    return lambda _: gain(), lambda _: setattr(gain, "__code__", (lambda: 2.0).__code__)


def a_default_argument():
    def gain(value=1.0):
        return value

    return lambda _: gain(), lambda _: setattr(gain, "__defaults__", (2.0,))


def a_global_that_hides_a_builtin():
    read = types.FunctionType((lambda _: abs(1.0)).__code__, {"__name__": "user"})
    return read, lambda _: read.__globals__.update(abs=lambda _: 2.0)


def a_cached_property():
    config = type("Config", (), {"gain": functools.cached_property(lambda _: 1.0)})()
    return lambda _: config.gain, lambda _: setattr(config, "gain", 2.0)


def a_module_that_is_imported_inside():
    sys.modules["guarded_settings"] = settings = types.ModuleType("guarded_settings")
    settings.gain, settings.file = 1.0, sys.stdout

    def read(m):
        import guarded_settings

        return guarded_settings.gain * (not hasattr(m, "file"))

    return read, lambda _: setattr(settings, "gain", 2.0)


def a_name_that_is_imported_inside():
    _, change = a_module_that_is_imported_inside()

    def read(_):
        from guarded_settings import gain

        return gain

    return read, change


def a_module_that_is_imported_by_name():
    _, change = a_module_that_is_imported_inside()
    del sys.modules["guarded_settings"].file
    return lambda _: importlib.import_module("guarded_settings").gain, change


def an_attribute_of_an_abstract_class():
    kind = type("Settings", (abc.ABC,), {"gain": 1.0})
    settings = kind()
    return lambda _: settings.gain, lambda _: setattr(kind, "gain", 2.0)


def a_singleton():
    class Single(type):
        only = argparse.Namespace(gain=1.0)

        def __call__(cls):
            return cls.only

    settings = Single("Settings", (), {})
    return lambda _: settings().gain, lambda _: setattr(settings(), "gain", 2.0)


def a_replaced_dict():
    config = argparse.Namespace(gain=1.0)
    return lambda _: config.gain, lambda _: setattr(config, "__dict__", {"gain": 2.0})


def a_key_of_a_dict():
    task = type("Task", (), {"gain": 1.0})()
    tasks = {frozenset([task]): 1}
    return lambda _: sum(x.gain for key in tasks for x in key), lambda _: setattr(task, "gain", 2.0)


def a_special_method_that_is_added():
    kind = type("Flag", (), {})
    flag = kind()
    return lambda _: 1 if flag else 2, lambda _: setattr(kind, "__bool__", lambda _: False)


def a_stored_attrgetter():
    config, get = argparse.Namespace(gain=1.0), operator.attrgetter("gain")
    return lambda _: get(config), lambda _: setattr(config, "gain", 2.0)


def a_stored_methodcaller():
    kind, call = type("Settings", (), {"gain": lambda _: 1.0}), operator.methodcaller("gain")
    settings = kind()
    return lambda _: call(settings), lambda _: setattr(kind, "gain", lambda _: 2.0)


def a_keyword_of_a_partial():
    get = functools.partial(lambda gain: gain, gain=1.0)
    return lambda _: get(), lambda _: get.keywords.update(gain=2.0)


def a_format():
    config, text = argparse.Namespace(gain=1.0), "{0.gain}"
    return lambda _: float(text.format(config)), lambda _: setattr(config, "gain", 2.0)


def a_matched_field():
    kind = dataclasses.make_dataclass("Settings", ["gain"])
    settings = kind(1.0)

    def read(_):
        match settings:
            case kind(value):
                return value

    return read, lambda _: setattr(settings, "gain", 2.0)


def the_value_of_an_enum():
    kind = enum.Enum("Kind", {"ONLY": [1.0]})
    return lambda _: sum(x.value[0] for x in kind), lambda _: kind.ONLY.value.insert(0, 2.0)


def a_polynomial():
    polynomial = np.polynomial.Polynomial([1.0])
    return lambda _: float(polynomial(3)), lambda _: polynomial.coef.fill(2)


def a_masked_array():
    values = np.ma.array([1.0, 5.0], mask=[0, 1])
    return lambda _: float(values.sum()), lambda _: values.put(0, 2)


def the_default_of_a_context_variable():
    variable = contextvars.ContextVar("gains", default=(gains := [1.0]))
    return lambda _: variable.get()[0], lambda _: gains.insert(0, 2.0)


def the_level_of_a_logger():
    logger = logging.Logger("guarded", 10)
    return lambda _: logger.level / 10, lambda _: logger.setLevel(20)


def a_module_that_is_replaced():
    read, _ = a_module_that_is_imported_inside()
    (other := types.ModuleType("guarded_settings")).gain = 2.0
    return read, lambda _: sys.modules.update(guarded_settings=other)


def an_attribute_of_a_cached_function():
    (cached := functools.cache(lambda: 1.0)).gain = 1.0
    return lambda _: cached.gain, lambda _: setattr(cached, "gain", 2.0)


def a_partial_getattr():
    get = functools.partial(getattr, config := argparse.Namespace(gain=1.0))
    return lambda _: get("GAIN".lower()), lambda _: setattr(config, "gain", 2.0)


def a_name_that_getattribute_builds():
    class Renaming:
        def __getattribute__(self, name):
            if name == "gain":
                return object.__getattribute__(self, "_" + name)
            return object.__getattribute__(self, name)

    (config := Renaming())._gain = 1.0
    return lambda _: config.gain, lambda _: setattr(config, "_gain", 2.0)


def a_tensor_that_becomes_another():
    pair = argparse.Namespace(first=torch.ones(2), second=torch.ones(2))
    return lambda _: 1 + (pair.first is pair.second), lambda _: setattr(pair, "first", pair.second)


def a_tensor_that_is_another_no_longer():
    pair = [torch.ones(2)] * 2
    return lambda _: 1 if pair[0] is pair[1] else 2, lambda _: pair.__setitem__(1, torch.ones(2))


def a_tensor_that_joins_a_list():
    own, known = torch.ones(2), [torch.ones(2)]
    return lambda _: 1 + any(own is x for x in known), lambda _: known.__setitem__(0, own)


def a_tensor_that_gets_the_id_of_another():
    pair = [torch.ones(2), torch.ones(2)]
    return lambda _: 1 + (id(pair[0]) == id(pair[1])), lambda _: pair.__setitem__(0, pair[1])


def an_attribute_that_a_tensor_lacked():
    x = torch.ones(2)

    def read(_):
        try:
            return x.gain
        except AttributeError:
            return 1.0

    return read, lambda _: setattr(x, "gain", 2.0)


def the_closure_of_a_dicts_key():
    config = argparse.Namespace(gain=1.0)
    weights = {lambda: config.gain: 1.0}
    return lambda _: sum(w * f() for f, w in weights.items()), lambda _: setattr(config, "gain", 2)


def an_attribute_of_an_ordered_dict():
    table = collections.OrderedDict()
    table.gain = 1.0
    return lambda _: table.gain, lambda _: setattr(table, "gain", 2.0)


def the_factory_of_a_defaultdict():
    gains = collections.defaultdict(lambda: 1.0)
    return lambda _: gains.default_factory(), lambda _: setattr(gains, "default_factory", lambda: 2)


def the_type_of_a_sets_item():
    items = {1}
    return lambda _: 1 + isinstance(min(items), float), lambda _: items.clear() or items.add(1.0)


CHANGES = [x for name, x in list(globals().items()) if name.startswith(("a_", "an_", "the_"))]


@pytest.mark.parametrize("case", CHANGES)
def test_a_change_is_seen(case):
    gain_of, change = case()
    model = module(lambda m, x: m.mlp(x) * gain_of(m), mlp=mlp(), gain_0=0.0, gain_1=1.0)
    tsfast.accelerate(model, graphs=True)
    x = rows()
    before = [model(x) for _ in range(4)][-1]
    assert graph_calls(model) >= 1
    change(model)
    assert_close(model(x), 2 * before)


def test_a_replaced_method_of_tensors_is_seen(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "scaled", lambda x: x * 1, raising=False)
    model, x = module(lambda m, x: m.mlp(x).scaled(), mlp=mlp()), rows()
    before = [tsfast.accelerate(model, graphs=True)(x), model(x)][-1]
    assert graph_calls(model) == 1
    monkeypatch.setattr(torch.Tensor, "scaled", lambda x: x * 2)
    assert_close(model(x), 2 * before)


@pytest.mark.parametrize(("owner", "name"), [(torch, "layer_norm"), (nn.Module, "__call__")])
def test_a_replaced_part_of_torch_is_called(monkeypatch, owner, name):
    model, x = nn.Sequential(mlp(), nn.LayerNorm(8)), rows()
    tsfast.accelerate(model, x, graphs=True)(x)
    assert graph_calls(model) == 1
    original, seen = getattr(owner, name), []
    monkeypatch.setattr(owner, name, lambda *args: seen.append(args[0]) or original(*args))
    model(x)
    assert any(first is not model for first in seen)


DROPOUT_PATCHES = [
    (nn.Dropout, "forward", lambda self, x: x * self.p),
    (nn.functional, "dropout", lambda x, p, *_: x * p),
]


@pytest.mark.parametrize("patch", DROPOUT_PATCHES)
def test_a_patched_dropout_runs_in_a_layer_that_gets_no_graph(monkeypatch, patch):
    model = module(lambda m, x: print(end="") or m.drop(x), drop=nn.Dropout(0.25))
    model, x = tsfast.accelerate(model).eval(), rows()
    for _ in range(100):
        model(x)
    monkeypatch.setattr(*patch)
    assert_close(model(x), x / 4)


@pytest.mark.parametrize("patch", DROPOUT_PATCHES)
def test_the_rate_of_a_patched_dropout_is_guarded(monkeypatch, patch):
    monkeypatch.setattr(*patch)
    model, x = tsfast.accelerate(nn.Sequential(nn.Dropout(0.25)), graphs=True), rows()
    assert_close([model(x), model(x)], [x / 4] * 2)
    assert graph_calls(model) == 1
    model[0].p = 0.5
    assert_close(model(x), x / 2)


def test_the_rate_is_guarded_where_a_dropouts_forward_is_called_directly():
    parts = {"first": nn.Dropout(0.0).eval(), "second": nn.Dropout(0.1)}
    model = module(lambda m, x: m.second.forward(m.first(x)), **parts)
    tsfast.accelerate(model, x := torch.ones(100, 100), graphs=True)(x)
    assert graph_calls(model) == 1
    model.second.p = 0.8
    assert 0.75 < (model(x) == 0).float().mean() < 0.85


def test_a_module_that_is_imported_by_name_may_hold_a_file():
    a_module_that_is_imported_inside()
    model = module(lambda _, x: x * bool(importlib.import_module("guarded_settings").file))
    assert_close(tsfast.accelerate(model, graphs=True)(x := rows()), x)


@pytest.mark.parametrize("calls_before", [0, 3])
def test_a_spy_inside_torchs_attention_sees_every_call(monkeypatch, calls_before):
    layer = nn.TransformerEncoderLayer(16, 4, 64, 0.0)
    model, x = tsfast.accelerate(layer, graphs=True), torch.randn(24, 32, 16)
    for _ in range(calls_before):
        model(x)
    spy = mock.Mock(wraps=nn.functional.scaled_dot_product_attention)
    monkeypatch.setattr(nn.functional, "scaled_dot_product_attention", spy)
    for count in range(1, 8):
        model(x)
        assert spy.call_count == count


LOGGER = logging.getLogger(__name__)
SCALES = {type(sys.stdout.buffer): 2, print: 3}
warn_once = functools.lru_cache(LOGGER.warning)


@torch.jit.script
def gated(x, gate, p: float):
    if x.size(0) > 1:
        gate = torch.where(gate > 0, gate, -gate).softmax(-1)
    return torch.nn.functional.dropout(x * gate, p)


HARMLESS = {
    "cached_property": lambda m, x: x[:, : m.width],
    "warn": lambda m, x: warnings.warn("deprecated", FutureWarning, stacklevel=1) or x,
    "logger": lambda m, x: LOGGER.debug("%d rows", len(x)) or x,
    "logged once": lambda m, x: warn_once("once") or x,
    "inspect": lambda m, x: x * len(inspect.signature(m.mlp.forward).parameters),
    "disable": torch.compiler.disable(lambda m, x: x + 1),
    "computed name": lambda m, x: x * getattr(m.config, f"gain_{x.dim()}", 1),
    "whole config": lambda m, x: x * len([getattr(m.config, name.lower()) for name in ("A", "B")]),
    "registry": lambda m, x: x * SCALES.get(type(x), 1),
    "new layer": lambda m, x: nn.AvgPool1d(1)(x),
    "profiler range": lambda m, x: within(torch.profiler.record_function("step"), x),
    "profiled function": torch.profiler.record_function("step")(lambda m, x: x + 1),
    "scripted": lambda m, x: gated(x, x.cos(), 0.5),
    "context manager": lambda m, x: within(contextlib.nullcontext(), x),
}


@contextlib.contextmanager
def nothing():
    yield


class Config:
    """It has what those of transformers have."""

    a = b = gain_2 = 1
    derived = type("ClassProperty", (property,), {})(lambda _: 2)
    decorated = nothing()(lambda _: 3)


def within(context, x):
    with context:
        return x + 1


@pytest.mark.filterwarnings("ignore:deprecated")
@pytest.mark.parametrize("has_example", [False, True])
@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_python_costs_no_graph(name, has_example):
    line, x = HARMLESS[name], rows()
    members = {"forward": lambda m, x: m.mlp(line(m, x)), "width": functools.cached_property(len)}
    model = type("Model", (nn.Module,), {**members, "__len__": lambda _: 8})()
    model.mlp, model.config = mlp(), Config()
    tsfast.accelerate(model, x if has_example else None)
    assert [ran_kernel(model(x)) for _ in range(7)][-1]
    assert graph_calls(model) >= (6 if has_example else 2)
    assert not tsfast.acceleration_report(model).skipped


@torch.jit.script
def doubles_if_positive(x):
    return x.mul_(2) if x.sum() > 0 else x


@torch.jit.script
def prints(x):
    print("step")
    return x


@pytest.mark.parametrize("function", [doubles_if_positive, prints])
def test_a_scripted_function_that_reads_values_or_prints_stays_in_python(function, capfd):
    model = tsfast.accelerate(module(lambda m, x: m.mlp(function(x)), mlp=mlp()), rows())
    assert not capfd.readouterr().out
    assert [ran_kernel(model(rows())) for _ in range(3)][-1] and not graph_calls(model)
    assert f"`{function.name} (TorchScript)`" in str(tsfast.acceleration_report(model))


def test_a_scripted_function_writes_and_draws_in_a_graph_as_in_python():
    @torch.jit.script
    def shaken(x):
        return x.add_(torch.randn_like(x))

    plain = module(lambda m, x: m.mlp(x) * shaken(x.clone()) + m.mlp(shaken(x)), mlp=mlp())
    fused, x, results = tsfast.accelerate(copy.deepcopy(plain), graphs=True), rows(), []
    for model in (plain, fused, fused):
        torch.manual_seed(0)
        results.append([model(own := x.clone()), own])
    assert_close(results[1:], results[:1] * 2)
    assert graph_calls(fused) == 1


def test_a_graph_logs_what_the_code_logs(caplog):
    model = module(lambda m, x: LOGGER.info("%d rows", len(x)) or m.mlp(x), mlp=mlp())
    tsfast.accelerate(model, graphs=True)
    for level in (logging.WARNING, logging.INFO, logging.WARNING):
        with caplog.at_level(level):
            assert [ran_kernel(model(rows(9))) for _ in range(3)][-1]
    assert caplog.messages == ["9 rows"] * 3 and graph_calls(model) == 7


def test_code_that_reads_a_thread_local_stays_in_python():
    local, x = threading.local(), rows()
    model = module(lambda m, x: m.mlp(x) * getattr(local, "gain", 1), mlp=mlp())
    before = tsfast.accelerate(model, x)(x)
    local.gain = 2
    assert_close(y := model(x), 2 * before)
    assert ran_kernel(y) and "`local`" in str(tsfast.acceleration_report(model))


def test_a_computed_assignment_to_another_object_is_repeated():
    log, name = types.SimpleNamespace(size_1=0), "size_"
    model = module(lambda m, x: setattr(log, name + "1", len(x)) or m.mlp(x), mlp=mlp())
    tsfast.accelerate(model, graphs=True)
    for _ in range(4):
        log.size_1 = 0
        model(x := rows())
        assert log.size_1 == len(x)


def test_a_reason_names_a_line_of_the_user():
    import random

    def forward(self, x):
        return self.mlp(x) * random.uniform(1, 2)

    model = tsfast.accelerate(module(forward, mlp=mlp()), graphs=True)
    model(rows())
    (entry,) = tsfast.acceleration_report(model).skipped
    assert entry.name == f"test_guards.py:{forward.__code__.co_firstlineno + 1}"


class Batch(list):
    __slots__ = ("gain",)


def test_a_slot_of_a_list_argument_is_read_at_each_call():
    model = tsfast.accelerate(module(lambda _, batch: batch[0] * batch.gain), graphs=True)
    for gain in (1.0, 1.0, 2.0, 2.0):
        batch = Batch([torch.ones(3)])
        batch.gain = gain
        assert_close(model(batch), torch.full([3], gain))
    assert graph_calls(model) == 2


def test_code_that_looks_for_a_tensor_in_a_set_stays_in_python():
    known = {first := torch.ones(3)}
    model = tsfast.accelerate(module(lambda _, x: x * (1 + (x in known))), graphs=True)
    for x, gain in [(torch.ones(3), 1), (torch.ones(3), 1), (first, 2)]:
        assert_close(model(x), x * gain)

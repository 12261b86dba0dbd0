"""What `accelerate` does for other people's forecasters."""

import copy
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import tsfast
from tsfast.bench import field_models
from tsfast.bench.limit import Limit, MatmulCounter
from tsfast.bench.measure import AGREEMENT, warm_up
from tsfast.bench.table import Row, Settings, bars, by_library, charted
from tsfast.bench.timing import Runs, interleaved_medians
from tsfast.host import system
from tsfast.host.processes import in_fresh_process, watch_memory
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves, map_leaves

_RATES = ("p", "dropout", "drop_prob", "dropout_rate")
_SLOW_STEP = 1.0  # seconds; beyond this a single step stands for the default allocator


def _step(model: nn.Module, inputs: tuple[Any, ...]) -> Tensor:
    model.zero_grad()
    y = leaves(model(*inputs))[0]
    y.square().mean().backward()
    return y.detach()


def _error(original: nn.Module, inputs: tuple[Any, ...]) -> float:
    """After `accelerate`, of the output or the whole gradient, with dropout at zero."""
    plain, results = copy.deepcopy(original), []
    for part in plain.modules():
        rates = [name for name in _RATES if isinstance(vars(part).get(name), float)]
        vars(part).update(dict.fromkeys(rates, 0.0))
    for model in (tsfast.accelerate(copy.deepcopy(plain), inputs), plain):
        for _ in range(2):  # the example may have ended before its last module
            torch.manual_seed(0)
            y = _step(model, inputs)
        grads = [torch.zeros_like(w) if w.grad is None else w.grad for w in model.parameters()]
        results.append((y, torch.cat([grad.flatten() for grad in grads])))
    return max(map(relative_error, *results))


def _row(build: Callable[[], field_models.Built], settings: Settings) -> Row:
    torch.manual_seed(0)
    try:
        plain, inputs = build()
        with torch.no_grad():
            copy.deepcopy(plain)(*map_leaves(inputs, Tensor, lambda x: x[:2]))[0]
    except Exception as error:  # a missing package, a GPU-only model, or no forecaster at all
        return {"speed-up": f"does not run here ({type(error).__name__})"}
    started = time.perf_counter()
    fused = tsfast.accelerate(copy.deepcopy(plain), inputs)
    row: Row = {"accelerate s": time.perf_counter() - started}
    if not (difference := _error(plain, inputs)) <= AGREEMENT:
        return row | {"speed-up": f"differs by {difference:.0e}: not timed"}
    models = {"before": plain, "after": fused}
    runs: Runs = {name: functools.partial(_step, model, inputs) for name, model in models.items()}
    runs["after"]()
    usual = {}
    for name, run in runs.items():  # under the default allocator, which must come first
        system.release_memory()
        peak, started = watch_memory(), time.perf_counter()
        run()
        usual[name], row[f"{name} MB"] = time.perf_counter() - started, (peak() or 0) / 1e6
    slow = usual["before"] > _SLOW_STEP
    if not slow:
        usual = interleaved_medians(runs, "cpu", settings.seconds / 2, max(1, settings.rounds // 2))
    system.keep_memory()
    with MatmulCounter() as counter:
        runs["before"]()
    runs["after"]()
    if settings.compiled:
        started = time.perf_counter()
        optimized: Any = torch.compile(plain)
        warm_up(compiled := functools.partial(_step, optimized, inputs))
        runs["compiled"], row["compile s"] = compiled, time.perf_counter() - started
    times = interleaved_medians(runs, "cpu", settings.seconds, settings.rounds)
    share = Limit(counter.flops).share(times["after"], "cpu").split()[0]
    shortcut = any("algebra" in entry.note for entry in tsfast.acceleration_report(fused).swapped)
    return {
        **{f"{name} ms": seconds * 1e3 for name, seconds in times.items()},
        "speed-up": times["before"] / times["after"],
        "default allocator": usual["before"] / usual["after"],
        "share of limit": "shortcut" if shortcut else share,
        **row,
    }


@charted(bars("speed-up", label="speed-up over the untouched model", names=("library", "model")))
def field(settings: Settings) -> Iterator[Row]:
    """Other people's forecasters, before and after tsfast.accelerate

    A training step with dropout on, on a CPU, timed after outputs and gradients matched with it
    off. The limit is the time of the untouched model's matmuls and convolutions at the rate of a
    large matmul. A shortcut is an exact rearrangement that plain PyTorch could use too.
    """
    builders: dict[str, dict[str, Any]] = {}
    if importlib.util.find_spec("neuralforecast"):
        names, build = field_models.NEURALFORECAST, field_models.neuralforecast_model
        builders["neuralforecast"] = {name: functools.partial(build, name) for name in names}
    if checkout := settings.library:
        builders["Time-Series-Library"] = {
            name: functools.partial(field_models.library_model, checkout.resolve(), name)
            for name in field_models.library_models(checkout)
        }
    if not builders:
        raise ValueError("install neuralforecast, or pass --library with Time-Series-Library")
    return by_library(builders, lambda build: in_fresh_process(_row, build, settings), settings)

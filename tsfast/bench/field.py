"""What `accelerate` does for other people's forecasters."""

import copy
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from tsfast.bench import field_models
from tsfast.bench.measure import AGREEMENT, warm_up
from tsfast.bench.table import Row, Settings, Table, bars, with_summary
from tsfast.bench.timing import MATMUL_SIZE, interleaved_medians, limit_probes
from tsfast.host import system
from tsfast.host.isolation import isolated, watch_memory
from tsfast.host.private import tree_map_only
from tsfast.samples.comparison import relative_error
from tsfast.samples.declaration import tensors_in

_RATES = ("p", "dropout", "drop_prob", "dropout_rate")
_SLOW_STEP = 1.0  # seconds; beyond this a single step stands for the default allocator


def _step(model: nn.Module, inputs: tuple[Any, ...]) -> Tensor:
    model.zero_grad()
    y = tensors_in(model(*inputs))[0]
    y.square().mean().backward()
    return y.detach()


def _error(plain: nn.Module, fused: nn.Module, inputs: tuple[Any, ...]) -> float:
    """Of the output or the whole gradient, in training mode with dropout at zero."""
    results = []
    for model in map(copy.deepcopy, (plain, fused)):  # a copy captures at its first call
        for part in model.modules():
            rates = [name for name in _RATES if isinstance(vars(part).get(name), float)]
            vars(part).update(dict.fromkeys(rates, 0.0))
        torch.manual_seed(0)
        y = _step(model, inputs)
        grads = [torch.zeros_like(w) if w.grad is None else w.grad for w in model.parameters()]
        results.append((y, torch.cat([grad.flatten() for grad in grads])))
    return max(map(relative_error, results[1], results[0]))


def _measured(build: Callable[[], field_models.Built], settings: Settings) -> Row:
    torch.manual_seed(0)
    plain, inputs = build()
    started = time.perf_counter()
    fused = tsfast.accelerate(copy.deepcopy(plain), inputs)
    row: Row = {"accelerate s": time.perf_counter() - started}
    if not (error := _error(plain, fused, inputs)) <= AGREEMENT:
        return row | {"speed-up": f"differs by {error:.0e}: not timed"}
    runs = {
        name: functools.partial(_step, model, inputs)
        for name, model in (("before", plain), ("after", fused))
    }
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
    with FlopCounterMode(display=False) as counter:
        runs["before"]()
    # The heap grows for a few steps, and page faults are expensive.
    for run in [runs["after"]] if slow else [*runs.values()] * 2:
        run()
    if settings.compiled:
        started = time.perf_counter()
        optimized: Any = torch.compile(plain)
        warm_up(compiled := functools.partial(_step, optimized, inputs))
        runs["compiled"], row["compile s"] = compiled, time.perf_counter() - started
    probe = {"matmul": limit_probes("cpu")["matmul"]}
    times = interleaved_medians(runs | probe, "cpu", settings.seconds, settings.rounds)
    limit = counter.get_total_flops() * times.pop("matmul") / (2 * MATMUL_SIZE**3)
    algebra = any("algebra" in entry.note for entry in tsfast.acceleration_report(fused).swapped)
    return {
        **{f"{name} ms": seconds * 1e3 for name, seconds in times.items()},
        "speed-up": times["before"] / times["after"],
        "default allocator": usual["before"] / usual["after"],
        "of limit": "algebra" if algebra else f"{limit / times['after']:.0%}",
        **row,
    }


def _row(build: Callable[[], field_models.Built], settings: Settings) -> Row:
    try:
        plain, inputs = build()
        with torch.no_grad():
            plain(*tree_map_only(Tensor, lambda x: x[:2], inputs))[0]
    except Exception as error:  # a missing package, a GPU-only model, or no forecaster at all
        return {"speed-up": f"does not run here ({type(error).__name__})"}
    return _measured(build, settings)


def _isolated_row(build: Callable[[], field_models.Built], settings: Settings) -> Row:
    try:
        return isolated(_row, build, settings)
    except MemoryError:
        return {"speed-up": "does not fit"}


def _rows(settings: Settings) -> Iterator[Row]:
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
        raise ValueError(
            "install neuralforecast, or pass --library with Time-Series-Library's folder"
        )
    for library, models in builders.items():
        wanted = [name for name in models if settings.wants(f"{library} {name}")]
        yield from with_summary(
            {"library": library, "model": x, **_isolated_row(models[x], settings)} for x in wanted
        )


FIELD = Table(
    "Other people's forecasters, before and after tsfast.accelerate",
    "A training step with dropout on, on a CPU, timed after outputs and gradients matched with it "
    "off. The limit is the untouched model's matmuls and convolutions. Where it says algebra, the "
    "gain comes from exact shortcuts that plain PyTorch could use too.",
    _rows,
    bars("speed-up", label="times faster than the untouched model", names=("library", "model")),
)

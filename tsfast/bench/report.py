"""Rows of results, with each variant in a process of its own where memory is at stake."""

import contextlib
from collections.abc import Iterator
from typing import Any

from tsfast.bench.cases import Case
from tsfast.bench.headlines import ALGEBRA, PARTLY_ALGEBRA
from tsfast.bench.measure import VARIANTS, Measurement, measure, peak_memory, time_variants
from tsfast.bench.table import Row, Settings, Table, bars
from tsfast.bench.targets import TARGETS, Target
from tsfast.host.isolation import isolated

NO_FIT = "does not fit"


def megabytes(case: Case, variant: str, device: str) -> float | str:
    try:
        size = isolated(peak_memory, case, variant, device)
    except MemoryError:
        return NO_FIT
    except RuntimeError:
        if variant != "compiled":
            raise
        return "compile failed"
    return "unknown" if size is None else size / 1e6


def side_by_side(case: Case, settings: Settings, unit: str, scale: float) -> Row:
    """The seconds of a step times `scale`, the speed-up and the memory, where they fit."""
    variants = [v for v in VARIANTS if settings.compiled or v != "compiled"]
    sizes = {variant: megabytes(case, variant, settings.device) for variant in variants}
    running = [v for v in variants if isinstance(sizes[v], float) or sizes[v] == "unknown"]
    timing, seconds = (settings.device, settings.seconds, settings.rounds), {}
    try:
        seconds = isolated(time_variants, case, running, *timing) if running else {}
    except MemoryError:  # they fit only one at a time, and are then not compared
        times: Row = dict.fromkeys(running, NO_FIT)
        for v in running:
            with contextlib.suppress(MemoryError):  # a heap that keeps freed memory needs more
                times[v] = isolated(time_variants, case, [v], *timing)[v] * scale
    else:
        times = {variant: time * scale for variant, time in seconds.items()}
    row: Row = {f"{v} {unit}": times.get(v, sizes[v]) for v in variants}
    row["speed-up"] = None
    if {"tsfast", "eager"} <= set(seconds):
        row["speed-up"] = min(seconds[v] for v in seconds if v != "tsfast") / seconds["tsfast"]
    return row | {f"{v} MB": sizes[v] for v in variants}


def target_row(name: str, target: Target, found: Measurement, device: str = "cpu") -> Row:
    """The times, with the peak memory of tsfast and of eager PyTorch, which this measures."""
    eager, ours = (megabytes(target.case, variant, device) for variant in ("eager", "tsfast"))
    seconds = found.seconds
    source = "kernels and algebra" if name in PARTLY_ALGEBRA else "kernels"
    return {
        "case": name,
        **{f"{v} ms": seconds[v] * 1e3 if v in seconds else None for v in VARIANTS},
        "speed-up": found.speedup,
        "default allocator": found.default_allocator,
        "of limit": "" if name in ALGEBRA else f"{found.share_of_limit:.0%} {found.bound}",
        "eager MB": eager,
        "tsfast MB": ours,
        "gain from": "algebra" if name in ALGEBRA else source,
    }


def _rows(settings: Settings) -> Iterator[Row]:
    for name in filter(settings.wants, TARGETS):
        timing = settings.device, settings.seconds, settings.compiled, settings.rounds
        try:
            found = isolated(measure, TARGETS[name].case, *timing)
        except MemoryError:
            yield {"case": name, "speed-up": NO_FIT}
        else:
            yield target_row(name, TARGETS[name], found, settings.device)


def _draw(axes: Any, rows: list[Row]) -> None:
    label = "times faster than the best baseline"
    bars("speed-up", label=label, names=("case",))(
        axes, [r for r in rows if r["case"] not in ALGEBRA]
    )


SPEED = Table(
    "Headline cases",
    "float32, forward and backward unless it says inference. The speed-up is over the faster of "
    "eager PyTorch and torch.compile. Both sides keep freed memory; the default allocator's "
    "ratio stands beside that.",
    _rows,
    _draw,
)

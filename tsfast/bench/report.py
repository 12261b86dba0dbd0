"""One row of results for a headline case."""

from typing import Any

from tsfast.bench.measure import Measurement, peak_memory
from tsfast.bench.targets import Target
from tsfast.isolation import isolated


def milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return "n/a"
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def megabytes(size: int | None) -> str:
    return "n/a" if size is None else f"{size / 1e6:,.0f}"


def target_row(
    name: str, target: Target, found: Measurement, device: str = "cpu"
) -> dict[str, Any]:
    """The times, with the peak memory of tsfast and of eager PyTorch, which this measures."""
    ours, eager = (isolated(peak_memory, target.case, v, device) for v in ("tsfast", "eager"))
    seconds = found.seconds
    judged = seconds["eager"] / seconds["tsfast"] if target.over_eager else found.speedup
    met = judged >= target.speedup and found.speedup > 1
    wanted = f"{target.speedup:g}×{' eager' if target.over_eager else ''}"
    if target.memory:
        met = met and bool(ours and eager and ours <= target.memory * eager)
        wanted += f", {target.memory:.0%} memory"
    return {
        "case": name,
        **{f"{v} ms": milliseconds(seconds.get(v)) for v in ("eager", "compiled", "tsfast")},
        "speed-up": f"{found.speedup:.1f}×",
        "of limit": f"{found.share_of_limit:.0%} {found.bound}",
        "eager MB": megabytes(eager),
        "tsfast MB": megabytes(ours),
        "target": f"{wanted}: {'met' if met else 'short'}",
    }

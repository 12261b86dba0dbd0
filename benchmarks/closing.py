"""The closing table and the chart: one row for each pytest-benchmark group."""

from tsfast.bench.table import bars
from tsfast.host.figures import figure


def paired(benchmarks):
    groups = {}
    for benchmark in benchmarks:
        groups.setdefault(benchmark.group, {})[benchmark.extra_info["implementation"]] = benchmark
    rows = []
    for group, members in groups.items():
        times = {name: 1e3 * member.stats["median"] for name, member in members.items()}
        row = {"case": group} | {f"{name} ms": time for name, time in times.items()}
        if "tsfast" in times and len(times) > 1:
            ours = times.pop("tsfast")
            row["speed-up"] = min(times.values()) / ours
        rows.append(row | {f"{name} MB": x.extra_info["peak_mb"] for name, x in members.items()})
    return rows


def draw(rows, path):
    with figure(path, size=(13, 1.5 + 0.25 * len(rows))) as (axes,):
        bars("speed-up", label="speed-up over plain PyTorch", names=("case",))(axes, rows)

"""The closing table, with one row for each pytest-benchmark group, and the chart of the ops."""

import re

import matplotlib
import pandas as pd

from tsfast.host.figures import figure

GROUP = re.compile(r"(?P<op>[\w-]+)\((?P<shape>.*)\) (?P<mode>forward|step)")
COLOURS = {"forward": "#9ecae1", "forward and backward": "#2171b5", "peak memory": "#41ab5d"}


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


def _ratios(rows):
    """A row for each op and shape, with the columns of `COLOURS`."""
    table = pd.DataFrame(rows).reindex(columns=["case", "speed-up", "pytorch MB", "tsfast MB"])
    table = table.join(table.pop("case").str.extract(GROUP)).set_index(["op", "shape", "mode"])
    table = table.apply(pd.to_numeric, errors="coerce")
    table["memory"] = table["pytorch MB"] / table["tsfast MB"]
    wanted = [("speed-up", "forward"), ("speed-up", "step"), ("memory", "step")]
    ratios = table.unstack("mode").reindex(table.index.droplevel("mode").unique(), columns=wanted)
    return ratios.set_axis(list(COLOURS), axis=1)


def _labels(index):
    """Each op's name once, and for each of its shapes the sizes that set it apart."""
    labels = []
    for op, shape in index:
        shapes = [re.split(r",(?=[a-z])", other) for name, other in index if name == op]
        sizes = re.split(r",(?=[a-z])", shape)
        own = [size for size in sizes if not all(size in other for other in shapes)] or sizes
        labels.append(", ".join(own[:2]).replace("=", " "))
    return labels


def draw(rows, path, machine):
    ratios = _ratios(rows)
    ops = list(ratios.index.unique("op"))
    places = [i + 1.1 * ops.index(op) for i, (op, _) in enumerate(ratios.index)]
    style = {"svg.fonttype": "none", "svg.hashsalt": "tsfast", "font.size": 8}
    size = 8, 1.3 + 0.2 * places[-1]
    with matplotlib.rc_context(style), figure(path, columns=2, size=size) as (time, memory):
        for axes, column, offset, height in (
            (time, "forward", -0.21, 0.42),
            (time, "forward and backward", 0.21, 0.42),
            (memory, "peak memory", 0, 0.6),
        ):
            heights = [y + offset for y in places]
            bars = axes.barh(heights, ratios[column], height, color=COLOURS[column], label=column)
            axes.bar_label(bars, fmt="{:.1f}×", padding=2, fontsize=6)
        for axes, title in ((time, "times as fast"), (memory, "times less memory in a step")):
            axes.axvline(1, color="0.2", linewidth=0.8, linestyle="--")
            axes.set(title=title, ylim=(places[-1] + 0.8, -1.4), yticks=[])
            axes.margins(x=0.12)
        firsts = [places[list(ratios.index.get_level_values("op")).index(op)] - 0.9 for op in ops]
        time.set_yticks([*firsts, *places], [*ops, *_labels(ratios.index)])
        time.tick_params(axis="y", length=0)
        for label in time.get_yticklabels()[: len(ops)]:
            label.set_fontweight("bold")
        time.legend(loc="center right", frameon=False)
        time.figure.supxlabel(f"Over plain PyTorch, which is the dashed line. {machine}", size=7)

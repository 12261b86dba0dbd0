"""The README's chart: each headline op's speed-up in both precisions, and its memory."""

import re

import matplotlib
import pandas as pd

from tsfast.host.figures import figure

STEPS = {"step": ("float32", "#2171b5"), "bfloat16 step": ("bfloat16", "#fd8d3c")}


def _label(shape, shapes):
    """The sizes that set this shape apart from the op's others."""
    sizes, *all_sizes = (re.split(r",(?=[a-z])", x) for x in (shape, *shapes))
    own = [size for size in sizes if not all(size in other for other in all_sizes)] or sizes
    return ", ".join(own[:2]).replace("=", " ")


def draw(rows, path, machine):
    table = pd.DataFrame(rows).set_index(["op", "shape", "mode"])
    table = table.apply(pd.to_numeric, errors="coerce")
    table["memory"] = table["pytorch MB"] / table["tsfast MB"]
    cases, y, places, ticks = table.index.droplevel("mode").unique(), 0, [], {}
    for op in cases.unique("op"):
        shapes = [shape for name, shape in cases if name == op]
        ticks[y] = op.replace("-", " ")
        for i, shape in enumerate(shapes):
            places.append(y + 0.9 + i)
            ticks[places[-1]] = _label(shape, shapes)
        y = places[-1] + 1.2
    panels = {"speed-up": "times as fast", "memory": "times less memory"}
    style = {"svg.fonttype": "none", "svg.hashsalt": "tsfast", "font.size": 8}
    with matplotlib.rc_context(style), figure(path, columns=2, size=(8, 1.1 + 0.2 * y)) as both:
        for axes, (column, title) in zip(both, panels.items(), strict=True):
            ratios = table[column].unstack("mode").reindex(cases, columns=list(STEPS))
            for offset, (mode, (label, colour)) in zip((-0.21, 0.21), STEPS.items(), strict=True):
                heights = [place + offset for place in places]
                bars = axes.barh(heights, ratios[mode], 0.42, color=colour, label=label)
                axes.bar_label(bars, fmt="{:.1f}×", padding=2, fontsize=6)
            axes.axvline(1, color="0.2", linewidth=0.8, linestyle="--")
            axes.set(title=title, ylim=(y - 0.4, -0.6), yticks=[])
            axes.margins(x=0.12)
        time = both[0]
        time.set_yticks(list(ticks), list(ticks.values()))
        time.tick_params(axis="y", length=0)
        for place, label in zip(ticks, time.get_yticklabels(), strict=True):
            label.set_fontweight("normal" if place in places else "bold")
        legend = time.get_legend_handles_labels()
        time.figure.legend(*legend, loc="outside upper center", ncols=2, frameon=False)
        note = "Forward and backward, over plain PyTorch in the same precision (the dashed line)."
        time.figure.supxlabel(f"{note}\n{machine}", size=7)

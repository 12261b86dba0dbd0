"""Matplotlib figures that need no screen and are saved atomically."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tsfast.host.files import replacing


@contextlib.contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, size: tuple[float, float] = (8, 4)
) -> Iterator[list[Any]]:
    """Yields the axes, row by row."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    # Names from users' files stay text, even with a dollar sign.
    style: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    with rc_context(style):
        canvas = Figure(figsize=size, layout="constrained")
        yield list(canvas.subplots(rows, columns, squeeze=False).flat)
        for axis in [axis for axes in canvas.axes for axis in (axes.xaxis, axes.yaxis)]:
            if isinstance(axis.get_major_formatter(), LogFormatter):  # its labels are math text
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
        with replacing(path) as temporary:
            canvas.savefig(temporary, dpi=120)

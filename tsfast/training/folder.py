"""A run's folder: its files, its lock, and replacing one run by another."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from tsfast.host.files import contents
from tsfast.migrations import runs
from tsfast.training import checkpoint, ranks

METRICS, PROGRESS, PLOT = "metrics.json", "progress.safetensors", "forecast.png"
FORECASTS = "test_forecasts.csv"


@contextlib.contextmanager
def locked(out: Path) -> Iterator[None]:
    """Keeps other trainings out until the block or the process ends. Rank 0 does so for all."""
    contents(out)
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if ranks.is_first():
            try:
                stack.enter_context(filelock.FileLock(out / ".tmp-lock", timeout=0))
            except filelock.Timeout:
                raise FileExistsError(f"{out} is in use by another training") from None
            if os.name == "posix":  # on Windows an open file stays, and filelock removes it
                stack.callback((out / ".tmp-lock").unlink, missing_ok=True)
        yield


@contextlib.contextmanager
def replacing_run(out: Path) -> Iterator[Path]:
    """Yields a folder to write in. If that succeeds, its files replace those of the run in `out`.

    The old metrics go first and the new ones come last, so they never describe other weights.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as folder:
        yield Path(folder)
        for name in (METRICS, FORECASTS, PLOT):
            (out / name).unlink(missing_ok=True)
        for file in sorted(Path(folder).iterdir(), key=lambda file: file.name == METRICS):
            file.replace(out / file.name)
    (out / PROGRESS).unlink()


def stored_run(out: Path) -> dict[str, Any]:
    """The state of an unfinished run with its "tensors", or else the metrics, or else nothing."""
    if (out / PROGRESS).exists():
        tensors, state = checkpoint.load(out / PROGRESS, "progress")
        return state | {"tensors": tensors}
    metrics = checkpoint.read_json(out / METRICS, runs.FORMAT_VERSION, "settings")
    return metrics and runs.upgraded(out / METRICS, metrics["format_version"], metrics)

"""The environment in which a new Python process accelerates its models. This imports no torch."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

_STARTUP = Path(__file__).with_name("startup")
_VARIABLE = "TSFAST_ACCELERATE"


def variables(
    quiet: bool, graphs: bool | None, exclude: Sequence[str], folder: Path = _STARTUP
) -> dict[str, str]:
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths), _VARIABLE: json.dumps([quiet, graphs, exclude])}


@contextlib.contextmanager
def inherited(quiet: bool, graphs: bool | None, exclude: Sequence[str]) -> Iterator[None]:
    """Processes that start within the block are accelerated, such as the trials of a search.

    The start-up file is a temporary copy. So a server that outlives the block, such as Ray's,
    starts ordinary workers afterwards.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # with nowhere to write, children run unchanged
            if _VARIABLE not in os.environ:
                folder = tempfile.mkdtemp(prefix="tsfast-")
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                shutil.copy(_STARTUP / "sitecustomize.py", folder)
                stack.callback(_forget, folder)
                os.environ.update(variables(quiet, graphs, exclude, Path(folder)))
        yield


def _forget(folder: str) -> None:
    """Keeps what the program itself has added to PYTHONPATH since."""
    os.environ.pop(_VARIABLE, None)
    paths = os.environ.pop("PYTHONPATH", folder).split(os.pathsep)
    if others := [path for path in paths if path != folder]:
        os.environ["PYTHONPATH"] = os.pathsep.join(others)

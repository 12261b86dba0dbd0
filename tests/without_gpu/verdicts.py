"""The default path of a GPU on a CPU, with a chosen result for every first-use trial."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

from tsfast.backends import native, selection
from tsfast.ops.core import trial


@contextlib.contextmanager
def as_on_a_gpu(verdict: str) -> Iterator[None]:
    """Makes Triton the default, and has each trial end with "faster", "slower" or "failed"."""

    def outcome(*arguments: Any) -> tuple[str, str]:
        timed = arguments[-1]
        return verdict if timed or verdict == "failed" else "correct", ""

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict("os.environ", TSFAST_CACHE_DIR=folder),
        mock.patch.dict(selection.DEFAULTS, cpu="triton"),
        mock.patch.object(native, "INSTRUCTION_SETS", ()),
        mock.patch.multiple(trial, _run_trial=outcome, _known={}),
        warnings.catch_warnings(action="ignore"),
    ):
        yield

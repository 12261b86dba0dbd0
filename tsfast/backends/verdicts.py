"""Keeps what the trials on a device found, in the user's cache folder.

Each verdict is a small file of its own, written atomically, so that ranks can share the folder
without a lock. One that is damaged counts as absent, and a folder that cannot be written costs only
the trials of the next process.
"""

import contextlib
import functools
import hashlib
import json
import os
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import torch

from tsfast.host import system
from tsfast.host.files import write_json

FORMAT_VERSION = 3
# "correct" was not timed. "untested" had no reference to compare with.
OUTCOMES = ("faster", "slower", "correct", "wrong", "failed", "untested")
# These may be the machine's doing, so the next process tries again.
_TRANSIENT = ("failed", "untested")


class Verdict(NamedTuple):
    kernel: str
    backend: str
    shapes: str
    outcome: str
    detail: str


def _version(distribution: str) -> str:
    return next((found.version for found in metadata.distributions(name=distribution)), "none")


@functools.cache
def setting(device: torch.device) -> dict[str, str]:
    """All that a verdict depends on, besides the call."""
    on_gpu = device.type == "cuda"
    return {
        "device": torch.cuda.get_device_name(device) if on_gpu else device.type,
        "driver": system.gpu_driver() if on_gpu else "none",
        "torch": str(torch.__version__),
        "triton": _version("triton"),
        "tsfast": _version("tsfast-kernels"),
    }


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]


def _root() -> Path:
    return Path(os.environ.get("TSFAST_CACHE_DIR") or system.cache_folder() / "tsfast", "verdicts")


def folder(device: torch.device) -> Path:
    return _root() / _digest(setting(device))


def _read(path: Path) -> Verdict | None:
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        stored = json.loads(path.read_text("utf-8"))
        verdict = Verdict(*(str(stored[field]) for field in Verdict._fields))
        if stored["format_version"] == FORMAT_VERSION and verdict.outcome in OUTCOMES:
            return verdict
    return None


def find(device: torch.device, kernel: str, backend: str, shapes: str) -> Verdict | None:
    """The stored verdict on such a call, unless that is one to try again."""
    verdict = _read(folder(device) / f"{_digest((kernel, backend, shapes))}.json")
    matches = verdict and verdict[:3] == (kernel, backend, shapes)
    return verdict if verdict and matches and verdict.outcome not in _TRANSIENT else None


def keep(device: torch.device, verdict: Verdict) -> None:
    with contextlib.suppress(OSError):
        path = folder(device) / f"{_digest(verdict[:3])}.json"
        write_json(path, {"format_version": FORMAT_VERSION, **verdict._asdict()})


def stored(device: torch.device) -> list[Verdict]:
    with contextlib.suppress(OSError):
        return sorted(filter(None, map(_read, folder(device).glob("[!.]*.json"))))
    return []


def clear() -> int:
    """Deletes the verdicts of every device and version. Returns how many there were."""
    paths = list(_root().glob("*/*.json"))
    for path in paths:
        path.unlink(missing_ok=True)
    return len(paths)

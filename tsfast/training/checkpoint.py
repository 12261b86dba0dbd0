"""Versioned files: safetensors with a checksum, and JSON. Loading one never runs code."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialized
from torch import Tensor

from tsfast.host.files import replacing
from tsfast.migrations import runs


def _check_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(f"{path} has a newer format, {version}, than {newest}: upgrade tsfast")


def read_json(path: Path, newest: int, *keys: str) -> dict[str, Any]:
    """What the file holds, which must include these keys; or nothing if there is no such file."""
    if not path.exists():
        return {}
    with contextlib.suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        stored = json.loads(path.read_text("utf-8"))
        _check_version(path, stored["format_version"], newest)
        if all(key in stored for key in keys):
            return stored
    raise ValueError(f"{path} is corrupt, or is not part of a tsfast run or study")


def _checksum(tensors: dict[str, Tensor], config: str) -> str:
    digest = hashlib.sha256(config.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def save(path: Path, kind: str, tensors: dict[str, Tensor], config: dict[str, Any]) -> None:
    header = {
        "tsfast": kind,
        "format_version": str(runs.FORMAT_VERSION),
        "config": json.dumps(config),
    }
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header["sha256"] = _checksum(tensors, header["config"])
    with replacing(path) as temporary:  # not by safetensors, which lets only the owner read
        temporary.write_bytes(serialized(tensors, header))


def load(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not path.is_file():
        raise ValueError(f"{path}: no such checkpoint")
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            version = header.get("format_version", "")
            if header.get("tsfast") != kind or not version.isdecimal():
                raise ValueError(f"{path} is not a tsfast {kind} checkpoint, or is corrupt")
            _check_version(path, int(version), runs.FORMAT_VERSION)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        checked = runs.has_checksum(int(version)) or "sha256" in header
        if checked and header["sha256"] != _checksum(tensors, header["config"]):
            raise ValueError(f"{path} is corrupt: its contents do not match its checksum")
        return tensors, runs.upgraded(path, int(version), json.loads(header["config"]))
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is truncated, corrupt or not safetensors ({error})") from None

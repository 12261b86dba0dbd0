"""Versioned safetensors files with a JSON header. Loading one never runs code."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from tsfast.host.files import replacing

FORMAT_VERSION = 1


class CheckpointError(ValueError):
    """A stored file cannot be used. The message is one line that names the cause."""


def save(path: Path, kind: str, tensors: dict[str, Tensor], config: dict[str, Any]) -> None:
    header = {"tsfast": kind, "format_version": str(FORMAT_VERSION), "config": json.dumps(config)}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with replacing(path) as temporary:
        save_file(tensors, temporary, header)


def load(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not path.is_file():
        raise CheckpointError(f"{path}: no such checkpoint")
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            version = header.get("format_version", "")
            if header.get("tsfast") != kind or not version.isdecimal():
                raise CheckpointError(f"{path} is not a tsfast {kind} checkpoint")
            if int(version) > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format version {version}, newer than this tsfast reads "
                    f"({FORMAT_VERSION}); upgrade tsfast"
                )
            names = file.keys()
            return {name: file.get_tensor(name).clone() for name in names}, json.loads(
                header["config"]
            )
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise CheckpointError(
            f"{path} is truncated, corrupt or not safetensors ({error})"
        ) from None

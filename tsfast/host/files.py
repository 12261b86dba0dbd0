"""Writes files so that a reader, or a crash, meets the old contents or the new, never a part."""

import contextlib
import getpass
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        temporary.touch()
        mode = temporary.stat().st_mode  # safetensors would let only the owner read the file
        yield temporary
        temporary.chmod(mode)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2) + "\n")


def contents(folder: Path) -> list[Path]:
    """What a folder holds, without the temporary files of an interrupted write."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, not a folder")
    return [path for path in folder.glob("*") if not path.name.startswith((".partial-", ".tmp"))]


def without_paths(text: str) -> str:
    """For text that users pass on: each absolute path is cut to its last part."""
    text = re.sub(r"(?<![\w.)\]])(?:[A-Za-z]:)?(?:[/\\][^/\\\n'\":]+)+[/\\](?=[^/\\\s])", "", text)
    with contextlib.suppress(OSError, KeyError, ImportError):
        text = re.sub(rf"(?<![A-Za-z]){re.escape(getpass.getuser())}(?![A-Za-z])", "user", text)
    return text

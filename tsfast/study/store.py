"""A study's folder: study.json, and one file in runs/ for each finished run."""

import json
from pathlib import Path
from typing import Any

from tsfast.host.files import contents, write_json
from tsfast.study.job import Job, Result
from tsfast.study.spec import Settings, Spec

FORMAT_VERSION = 1


def _read(path: Path, *keys: str) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_text("utf-8"))
        newer = stored["format_version"] > FORMAT_VERSION
        whole = all(key in stored for key in keys)
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise ValueError(f"{path} has a newer format than this tsfast reads; upgrade tsfast")
    if not whole:
        raise ValueError(f"{path} is corrupt, or is not part of a tsfast study")
    return stored


class Store:
    """Opens the folder for this spec and these data, which it refuses to mix with any others.

    The conditions are stored too, so a study resumes whole even if sampling changes.
    """

    def __init__(self, folder: Path, spec: Spec, fingerprints: dict[str, str]) -> None:
        self.folder, path = folder, folder / "study.json"
        identity = json.loads(json.dumps({**spec.identity(), "data files": fingerprints}))
        if not path.exists():
            if contents(folder):
                raise FileExistsError(f"{folder} is not empty and holds no study: choose another")
            write_json(
                path,
                {"format_version": FORMAT_VERSION, "spec": identity, "conditions": spec.draw()},
            )
        stored = _read(path, "spec", "conditions")
        changed = [key for key in stored["spec"] if stored["spec"][key] != identity.get(key)]
        if changed:
            raise ValueError(
                f"{folder} holds a study whose spec had different {', '.join(changed)}: restore "
                "the spec, or choose another folder"
            )
        self.conditions: list[Settings] = stored["conditions"]

    def _path(self, job: Job) -> Path:
        return self.folder / "runs" / f"{job.name}.json"

    def get(self, job: Job) -> Result | None:
        return _read(self._path(job), "status") if self._path(job).exists() else None

    def put(self, job: Job, result: Result) -> None:
        write_json(self._path(job), {"format_version": FORMAT_VERSION, **result})


def stored_fingerprints(folder: Path) -> dict[str, str]:
    path = folder / "study.json"
    return _read(path, "spec")["spec"].get("data files", {}) if path.exists() else {}

"""A study's folder: study.json, and one file in runs/ for each finished run."""

import json
from pathlib import Path
from typing import Any

from tsfast.host.files import contents, write_json
from tsfast.study.spec import Settings, Spec
from tsfast.training.checkpoint import read_json

FORMAT_VERSION, STUDY = 1, "study.json"


def read(path: Path, *keys: str) -> dict[str, Any]:
    return read_json(path, FORMAT_VERSION, *keys)


def write(path: Path, values: dict[str, Any]) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **values})


def conditions_in(folder: Path, spec: Spec, fingerprints: dict[str, str]) -> list[Settings]:
    """Starts a study of this spec and these data, or finds it there. It refuses any other.

    The conditions are stored too, so a study resumes whole even if sampling changes.
    """
    identity = json.loads(json.dumps({**spec.identity(), "data files": fingerprints}))
    if not (folder / STUDY).exists():
        if contents(folder):
            raise FileExistsError(f"{folder} is not empty and holds no study: choose another")
        write(folder / STUDY, {"spec": identity, "conditions": spec.draw()})
    stored = read(folder / STUDY, "spec", "conditions")
    if changed := [key for key in stored["spec"] if stored["spec"][key] != identity.get(key)]:
        raise ValueError(
            f"{folder} holds a study whose spec had different {', '.join(changed)}: restore the "
            "spec, or choose another folder"
        )
    return stored["conditions"]

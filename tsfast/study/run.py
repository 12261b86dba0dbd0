"""Runs what a study still lacks, and reports on all of it."""

import os
from pathlib import Path
from typing import Any

from tqdm import tqdm

from tsfast.ops.core import checks
from tsfast.study.job import Job
from tsfast.study.report import Report, write_report
from tsfast.study.spec import Spec, load_spec
from tsfast.study.store import Store, stored_fingerprints
from tsfast.study.workers import run_locally, run_on_ray
from tsfast.training.fingerprint import fingerprint, read_as_scored
from tsfast.training.ranks import pick_device


def run_study(
    spec: Spec | str | Path,
    out: str | Path,
    workers: int | None = None,
    ray: str | None = None,
    device: str = "cpu",
    retry_failed: bool = False,
    progress: bool = False,
    reading: dict[str, Any] | None = None,
) -> Report:
    """Trains every variant under every condition. Each run is stored in `out` as it ends, and the
    same call resumes. `ray` is a cluster's address, or "local". `reading` has options of
    `read_series`, for all of the data files."""
    spec = spec if isinstance(spec, Spec) else load_spec(spec)
    if workers is None:
        workers = os.cpu_count() or 1 if device == "cpu" else 1
    checks.positive(workers=workers)
    if not ray:
        pick_device(device)
    known, options = stored_fingerprints(Path(out)), reading or {}
    data = {n: read_as_scored(spec.folder / n, known.get(n), **options) for n in spec.space["data"]}
    store = Store(Path(out), spec, {name: fingerprint(series) for name, series in data.items()})
    jobs = [
        Job(i, j, seed, {**condition, **variant}, spec.plugins, device)
        for i, condition in enumerate(store.conditions)
        for j, variant in enumerate(spec.variants.values())
        for seed in spec.seeds
    ]
    todo = [
        job
        for job in jobs
        if (result := store.get(job)) is None or (retry_failed and result["status"] == "failed")
    ]
    if todo:
        finished = run_on_ray(todo, data, ray, workers) if ray else run_locally(todo, data, workers)
        done = len(jobs) - len(todo)
        for job, outcome in tqdm(finished, "runs", len(jobs), initial=done, disable=not progress):
            store.put(job, outcome)
    names = list(spec.variants)
    rows = [
        {"condition": t.condition, "variant": names[t.variant], "seed": t.seed}
        | {**store.conditions[t.condition], **(store.get(t) or {})}
        for t in jobs
    ]
    notes = [f"{name}: {note}" for name, series in data.items() for note in series.notes]
    return write_report(Path(out), rows, names, notes)

"""Runs what a study still lacks, and reports on all of it."""

import itertools
import os
from pathlib import Path
from typing import Any

from tqdm import tqdm

from tsfast.ops.core import checks
from tsfast.study import store
from tsfast.study.job import Job
from tsfast.study.report import Report, write_report
from tsfast.study.spec import Spec, load_spec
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
    out, options = Path(out), reading or {}
    known = store.read(out / store.STUDY).get("spec", {}).get("data files", {})
    data = {n: read_as_scored(spec.folder / n, known.get(n), **options) for n in spec.space["data"]}
    conditions = store.conditions_in(out, spec, {n: fingerprint(data[n]) for n in data})
    rows, jobs = {}, {}
    runs = itertools.product(enumerate(conditions), enumerate(spec.variants), spec.seeds)
    for (i, condition), (j, variant), seed in runs:
        path = out / "runs" / f"condition{i}-variant{j}-seed{seed}.json"
        rows[path] = {"condition": i, "variant": variant, "seed": seed, **condition}
        result = store.read(path, "status")
        if not result or (retry_failed and result["status"] == "failed"):
            jobs[path] = Job({**condition, **spec.variants[variant]}, seed, spec.plugins, device)
    if jobs:
        finished = run_on_ray(jobs, data, ray, workers) if ray else run_locally(jobs, data, workers)
        done = len(rows) - len(jobs)
        for path, result in tqdm(finished, "runs", len(rows), initial=done, disable=not progress):
            store.write(path, result)
    results = [row | store.read(path) for path, row in rows.items()]
    notes = [f"{name}: {note}" for name, series in data.items() for note in series.notes]
    return write_report(out, results, list(spec.variants), notes)

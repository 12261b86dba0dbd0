"""Runs jobs in local processes or on Ray, and yields each result as soon as it is ready."""

import contextlib
import os
import site
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any
from unittest import mock

from tsfast.data import Series
from tsfast.host.processes import in_fresh_process
from tsfast.study.job import Job, Result, failure, run_job

Jobs = dict[Path, Job]  # by the file that is to hold the result
Finished = Iterator[tuple[Path, Result]]


def _finished(futures: dict[Future, Path], *crashes: type[Exception]) -> Finished:
    for future in as_completed(futures):
        try:
            result = future.result()
        except crashes as error:
            result = failure(error)
        yield futures[future], result


def run_locally(jobs: Jobs, data: dict[str, Series], workers: int) -> Finished:
    try:
        in_fresh_process(os.getpid)
    except MemoryError:
        raise RuntimeError(
            "no worker process could start; in a script, call run_study under "
            '`if __name__ == "__main__":`'
        ) from None
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {
            pool.submit(in_fresh_process, run_job, job, data[job.settings["data"]]): path
            for path, job in jobs.items()
        }
        yield from _finished(futures, MemoryError)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_on_ray(jobs: Jobs, data: dict[str, Series], address: str, workers: int) -> Finished:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":  # Ray's switch, on any system, for a node that uses loopback only
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise ImportError('--ray needs Ray: in a clone, pip install ".[ray]"') from None
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            own: dict[str, Any] = {}
            if address == "local":
                # Even with usage reporting off, a new Ray head asks the cloud providers' metadata
                # addresses where it runs, unless a file in its home says so. It gets such a home.
                home = stack.enter_context(tempfile.TemporaryDirectory())
                Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
                lent = {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}
                stack.enter_context(mock.patch.dict(os.environ, lent))
                own = {"num_cpus": workers, "include_dashboard": False}
            ray.init(address, logging_level="warning", **own)
            stack.callback(ray.shutdown)
        # A new process for each run, as locally, so that its peak memory is its own.
        gpus = any(job.device.startswith("cuda") for job in jobs.values())
        remote = ray.remote(num_cpus=1, num_gpus=int(gpus), max_calls=1)(run_job)
        shared = {name: ray.put(series) for name, series in data.items()}
        futures = {
            remote.remote(job, shared[job.settings["data"]]).future(): path
            for path, job in jobs.items()
        }
        errors = ray.exceptions
        yield from _finished(futures, errors.WorkerCrashedError, errors.OutOfMemoryError)

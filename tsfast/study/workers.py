"""Where jobs run. Both kinds send the data along and yield each result as soon as it is in."""

import contextlib
import os
import site
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from tsfast.data import Series
from tsfast.host.processes import in_fresh_process
from tsfast.study.job import Job, Result, failure, run_job

Finished = Iterator[tuple[Job, Result]]


def _in_own_process(job: Job, series: Series) -> Result:
    try:
        return in_fresh_process(run_job, job, series)
    except MemoryError as error:
        return failure(error)


def run_locally(jobs: list[Job], data: dict[str, Series], workers: int) -> Finished:
    try:
        in_fresh_process(os.getpid)
    except MemoryError:
        raise RuntimeError(
            "no worker process could start; in a script, call run_study under "
            '`if __name__ == "__main__":`'
        ) from None
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(_in_own_process, t, data[t.settings["data"]]): t for t in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _local_home() -> Iterator[None]:
    """Even with usage reporting off, a new Ray head asks the cloud providers' metadata addresses
    where it runs, unless a file in its home says so. This lends it such a home."""
    own = os.environ.get("HOME", "")
    with tempfile.TemporaryDirectory() as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
        os.environ["HOME"] = home
        try:
            yield
        finally:
            os.environ["HOME"] = own


@contextlib.contextmanager
def _connected(address: str, workers: int) -> Iterator[Any]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":  # Ray's switch, on any system, for a node that uses loopback only
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise ImportError('--ray needs Ray: in a clone, pip install ".[ray]"') from None
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            own: Any = (
                {"num_cpus": workers, "include_dashboard": False} if address == "local" else {}
            )
            if own:
                stack.enter_context(_local_home())
            ray.init(address, logging_level="warning", **own)
            stack.callback(ray.shutdown)
        yield ray


def run_on_ray(jobs: list[Job], data: dict[str, Series], address: str, workers: int) -> Finished:
    with _connected(address, workers) as ray:
        # A new process for each run, as locally, so that its peak memory is its own.
        gpus = int(jobs[0].device.startswith("cuda"))
        remote = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=1)(run_job)
        shared = {name: ray.put(series) for name, series in data.items()}
        pending = {remote.remote(t, shared[t.settings["data"]]): t for t in jobs}
        while pending:
            (done,), _ = ray.wait(list(pending))
            try:
                result = ray.get(done)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError) as error:
                result = failure(error)
            yield pending.pop(done), result

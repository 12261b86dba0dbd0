"""Where trials run. Both kinds send the data along and yield each result as soon as it is in."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed

from tsfast.data import Series
from tsfast.isolation import isolated
from tsfast.study.trial import Result, Trial, failure, run_trial

Finished = Iterator[tuple[Trial, Result]]


def _in_own_process(trial: Trial, series: Series) -> Result:
    try:
        return isolated(run_trial, trial, series)
    except MemoryError as error:
        return failure(error)


def run_locally(trials: list[Trial], data: dict[str, Series], workers: int) -> Finished:
    try:
        isolated(os.getpid)
    except MemoryError:
        raise RuntimeError(
            "no worker process could start; in a script, call run_study under "
            '`if __name__ == "__main__":`'
        ) from None
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(_in_own_process, t, data[t.settings["data"]]): t for t in trials}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_on_ray(
    trials: list[Trial], data: dict[str, Series], address: str, workers: int
) -> Finished:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":  # Ray's switch, on any system, for a node that uses loopback only
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError:
        raise ImportError('--ray needs Ray: in a clone, pip install ".[ray]"') from None
    ours = not ray.is_initialized()
    if ours and address == "local":
        ray.init(address, num_cpus=workers, include_dashboard=False, logging_level="warning")
    elif ours:
        ray.init(address, logging_level="warning")
    try:
        # A new process for each run, as locally, so that its peak memory is its own.
        gpus = int(trials[0].device.startswith("cuda"))
        remote = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=1)(run_trial)
        shared = {name: ray.put(series) for name, series in data.items()}
        pending = {remote.remote(t, shared[t.settings["data"]]): t for t in trials}
        while pending:
            (done,), _ = ray.wait(list(pending))
            try:
                result = ray.get(done)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError) as error:
                result = failure(error)
            yield pending.pop(done), result
    finally:
        if ours:
            ray.shutdown()

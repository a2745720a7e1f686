"""Spreading trials over this machine's cores, or over a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from itertools import islice
from pathlib import Path

from gridmend.errors import InputError
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.planning.planner import Planner
from gridmend.study.progress import fingerprint
from gridmend.study.trials import Trial, TrialResult, run_trial

QUEUED = 256  # trials handed out at once
JOIN_S = 15
MOST_ON_WINDOWS = 61  # processes that Python can wait for there

_one_at_a_time = threading.Lock()  # a Dask worker may have threads, and an engine serves one


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_trials(
    case: Path, expected: str, trials: list[Trial], jobs: int, scheduler: str | None = None
) -> Generator[TrialResult, None, None]:
    """Each outcome as it comes. Every worker loads the case itself, and checks its fingerprint."""
    if not trials:
        return
    jobs = min(jobs, len(trials))
    with _cluster(scheduler, jobs) if scheduler else _processes(jobs) as executor:
        futures = (executor.submit(attempt, case.resolve(), expected, trial) for trial in trials)
        try:
            yield from _as_finished(futures)
        except BrokenProcessPool:
            raise InputError(
                "A worker died, perhaps for lack of memory. Run again to resume, with fewer --jobs."
            ) from None


def attempt(case: Path, expected: str, trial: Trial) -> TrialResult:
    with _one_at_a_time:
        planner = _planner(case, expected)
        try:
            return run_trial(planner, trial)
        except Exception as error:  # one fault that the planner cannot handle must not cost the whole study
            return TrialResult(trial, "error", note=f"{type(error).__name__}: {error}")


@lru_cache(maxsize=1)
def _planner(case: Path, expected: str) -> Planner:
    power_flow = PowerFlow.load(case)
    if fingerprint(power_flow) != expected:
        raise InputError(f"{case}: a worker reads another case or model here, or runs another version of Gridmend.")
    return Planner(power_flow)


def _as_finished(futures: Iterable[Future[TrialResult]]) -> Iterator[TrialResult]:
    running = set[Future[TrialResult]]()
    while running := running | set(islice(futures, QUEUED - len(running))):
        finished, running = wait(running, 1.0, FIRST_COMPLETED)  # on Windows, Ctrl-C cannot end a wait
        yield from (future.result() for future in finished)


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    jobs = min(jobs, MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_follow_parent)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:  # or Ctrl-C would wait for the solver
            worker.terminate()
        raise
    finally:
        pool.shutdown()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(scheduler: str, jobs: int) -> Iterator[Executor]:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError('--dask needs the "cluster" extra: run pip install ".[cluster]" in the checkout.') from None
    local = {"n_workers": jobs, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    try:
        client = distributed.Client(**local) if scheduler == "local" else distributed.Client(scheduler, timeout=JOIN_S)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: cannot join the scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)

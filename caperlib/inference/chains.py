"""Run chains side by side, with one progress bar.

A gradient often takes no longer than passing the GIL between threads, so two chains in threads
would be slower than one. Chains run in forked processes where that is safe. Elsewhere a new process
spends seconds on imports, so the chains begin here, one after another. If the run proves long, it
begins again in joblib's worker processes. The seeds are the same, and so are the draws.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from caperlib.progress import sampling, stream

Count = Callable[[int], None]  # is told, several times a second, how many draws have been made
Chain = Callable[[int, Count], Any]  # takes the chain's number

_WORTH_WORKERS = 5.0  # seconds of sampling still to do, judged after a tenth as long
_PATIENCE = 60  # seconds after which a worker ends, if its parent has given no sign of life
_DIE_WITH_PARENT = 1  # Linux's PR_SET_PDEATHSIG
_inherited: Callable[[int], Any]


class _LongRun(Exception):
    """The run is long enough to gain from worker processes."""


def available_cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_fork() -> bool:
    """Whether to fork. A forked process needs no imports, but only Linux forks safely."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def run_chains(
    chain: Chain, chains: int, steps: int, cores: int, progress: bool, threads: bool = False
) -> list[Any]:
    """What each chain returns, in order; a chain has ``steps`` draws, warm-up included.

    ``threads`` says that its gradients are slow enough to run side by side in one process.
    """
    total, began, shown = chains * steps, time.monotonic(), -1

    def show(made: int) -> None:
        nonlocal shown
        if progress and (percent := min(100, 100 * made // total)) > shown:
            sampling(shown := percent)

    def stop_if_long(made: int) -> None:
        show(made)
        spent, left = time.monotonic() - began, total - made
        if spent >= _WORTH_WORKERS / 10 and left > made and spent * left >= _WORTH_WORKERS * made:
            raise _LongRun

    try:
        if cores == 1 or threads or can_fork():
            return _run_here(chain, chains, cores, show)
        with suppress(_LongRun):
            return _run_here(chain, chains, 1, stop_if_long)
        # Pickling a user's model can raise anything, and a worker can die. If the fault is in the
        # chain itself, it is raised again below.
        with suppress(Exception):
            return _run_in_workers(chain, chains, cores, show)
        return _run_here(chain, chains, 1, show)
    finally:
        if shown >= 0:
            print(file=stream())


def _gather(
    pool: Executor, task: Callable[[int], Any], chains: int, poll: Callable[[], None]
) -> list[Any]:
    """Each chain's result. The first error is raised at once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        futures = [pool.submit(task, number) for number in range(chains)]
    while True:
        done, unfinished = wait(futures, 0.2, "FIRST_EXCEPTION")
        for future in done:
            future.result()
        poll()
        if not unfinished:
            return [future.result() for future in futures]


def _run_here(chain: Chain, chains: int, cores: int, count_all: Count) -> list[Any]:
    """Run the chains in forks of this process, or else in its threads."""
    made, stopped = multiprocessing.RawArray("q", chains), multiprocessing.RawValue("b")

    def run(number: int) -> Any:
        def count(draws: int) -> None:
            if stopped.value:
                raise InterruptedError
            made[number] = draws

        return chain(number, count)

    pool: Executor
    if cores > 1 and can_fork():
        pool = ProcessPoolExecutor(cores, multiprocessing.get_context("fork"), _inherit, (run,))
        task: Callable[[int], Any] = _run_inherited
    else:
        pool, task = ThreadPoolExecutor(cores), run
    try:
        return _gather(pool, task, chains, lambda: count_all(sum(made)))
    finally:
        stopped.value = True
        pool.shutdown(cancel_futures=True)


def _inherit(run: Callable[[int], Any]) -> None:
    global _inherited
    _inherited = run
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the chains
    ctypes.CDLL(None).prctl(_DIE_WITH_PARENT, signal.SIGKILL)


def _run_inherited(number: int) -> Any:
    return _inherited(number)


def _run_in_workers(chain: Chain, chains: int, cores: int, count_all: Count) -> list[Any]:
    """Run the chains in new processes, which share a file: their counts, then our clock."""
    from joblib.externals import loky

    ignore_ctrl_c = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file = Path(folder, "counts")
        shared: Any = np.memmap(file, float, "w+", shape=chains + 1)
        shared[-1] = time.monotonic()

        def poll() -> None:
            shared[-1] = time.monotonic()
            count_all(int(shared[:-1].sum()))

        pool = loky.ProcessPoolExecutor(cores, timeout=_PATIENCE, **ignore_ctrl_c)
        try:
            return _gather(pool, partial(_run_in_worker, chain, file), chains, poll)
        finally:
            pool.shutdown(kill_workers=True)
            shared = None  # Windows cannot remove a file that is mapped


def _run_in_worker(chain: Chain, file: Path, number: int) -> Any:
    shared = np.memmap(file, float, "r+")

    def count(draws: int) -> None:
        shared[number] = draws
        if time.monotonic() - shared[-1] > _PATIENCE:
            os._exit(1)

    with threadpool_limits(1, "blas"):  # as in the parent
        return chain(number, count)

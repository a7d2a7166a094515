"""Chains side by side as on Windows and macOS, which cannot fork."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import cloudpickle
import numpy as np
import psutil
import pymc as pm
import pytest
from joblib.externals import loky

import caperlib as cl
from caperlib.inference import chains, nuts
from caperlib.inference.density import Density

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")


@pytest.fixture(autouse=True)
def without_fork(monkeypatch):
    monkeypatch.setattr(chains, "can_fork", lambda: False)
    monkeypatch.setattr(chains, "_WORTH_WORKERS", 0)


def slow_here(in_worker):
    """A chain that seems endless on its first try in this process, and then says where it ran."""
    parent, tries = os.getpid(), []

    def chain(number, count):
        if os.getpid() != parent:
            return in_worker(number, count)
        tries.append(number)
        while len(tries) == 1:
            count(0)
            time.sleep(0.01)
        return number, os.getpid()

    return chain


def test_workers_share_a_long_run_and_report_their_progress(tmp_path, capsys):
    def meet(number, count):
        (tmp_path / str(os.getpid())).touch()
        while len(os.listdir(tmp_path)) < 2:
            time.sleep(0.01)
        count(1)
        return number, os.getpid()

    numbers, processes = zip(*chains.run_chains(slow_here(meet), 4, 1, 2, True), strict=True)
    assert numbers == (0, 1, 2, 3) and len(set(processes) - {os.getpid()}) == 2
    assert capsys.readouterr().err.endswith("] 100%\n")
    assert not any(map(psutil.pid_exists, processes))


def test_the_chain_of_a_dead_worker_is_run_here():
    chain = slow_here(lambda number, count: os._exit(1))
    assert chains.run_chains(chain, 3, 1, 2, False) == [(n, os.getpid()) for n in range(3)]


def test_a_failing_chain_stops_the_workers(tmp_path):
    parent = os.getpid()

    def chain(number, count):
        if os.getpid() != parent:
            (tmp_path / str(os.getpid())).touch()
        while number or len(os.listdir(tmp_path)) < 2:
            count(0)
            time.sleep(0.01)
        raise ValueError("first chain")

    with pytest.raises(ValueError, match="first chain"):
        chains.run_chains(chain, 3, 10**9, 2, False)
    assert not any(psutil.pid_exists(int(pid)) for pid in os.listdir(tmp_path))


def test_a_chain_that_cannot_be_pickled_runs_here():
    lock = threading.Lock()
    chain = slow_here(lambda number, count: lock.locked())
    assert chains.run_chains(chain, 3, 1, 2, False) == [(n, os.getpid()) for n in range(3)]


def test_a_short_run_starts_no_worker(monkeypatch):
    monkeypatch.setattr(chains, "_WORTH_WORKERS", 1e6)
    monkeypatch.setattr(chains, "_run_in_workers", lambda *_: pytest.fail("workers started"))
    assert chains.run_chains(lambda n, count: time.sleep(0.2) or n, 3, 1, 2, False) == [0, 1, 2]


def test_a_worker_draws_what_this_process_would(monkeypatch):
    def in_workers(chain, number, steps, cores, *_):
        return chains._run_in_workers(chain, number, cores, lambda made: None)

    table = cl.NMixture.simulate(30, seed=1).table
    model = cl.NMixture(table, site="site", response="count", detection="~ wind")
    fit = partial(model.fit, 1, draws=50, tune=100, chains=2)
    here = fit(cores=1).theta
    monkeypatch.setattr(nuts, "run_chains", in_workers)
    np.testing.assert_array_equal(fit(cores=2).theta, here)


def test_a_density_that_is_rebuilt_differently_is_refused():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("mean", 0.0))
    density = Density(model, ["x"])
    assert cloudpickle.loads(cloudpickle.dumps(density)).size == 1
    model.set_data("mean", 1.0)
    with pytest.raises(ArithmeticError, match="differs"):
        cloudpickle.loads(cloudpickle.dumps(density))


def test_a_worker_ends_when_its_parent_has_gone(tmp_path):
    def forever(number, count):
        while True:
            count(0)

    np.array([0, time.monotonic() - chains._PATIENCE]).tofile(tmp_path / "counts")
    task = loky.ProcessPoolExecutor(1).submit(
        chains._run_in_worker, forever, tmp_path / "counts", 0
    )
    assert "terminated" in str(task.exception())


INTERRUPTED = """
import multiprocessing, os, pathlib, sys
import caperlib as cl
from caperlib.inference import chains, nuts

folder, system, cores = pathlib.Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
if system == "workers":
    chains.can_fork = lambda: False
    chains._WORTH_WORKERS, nuts._WORTH_A_THREAD = 0, float("inf")
parent = os.getpid()

def marked(chain, *settings):
    def run(number, count):
        mark = folder / str(os.getpid())
        counts = cores == 1 or os.getpid() != parent
        return chain(number, lambda made: (counts and made and mark.touch(), count(made)))
    return chains.run_chains(run, *settings)

nuts.run_chains = marked
model = cl.Occupancy(cl.Occupancy.simulate(20, seed=1).table, site="site", response="detected")
try:
    model.fit(1, tune=10**7, cores=cores)
except KeyboardInterrupt:
    nuts.run_chains = chains.run_chains
    print("interrupted, then", len(model.fit(1, draws=5, tune=20, chains=1).theta))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="signals a group of processes")
@pytest.mark.parametrize(("system", "cores"), [("fork", 1), ("fork", 2), ("workers", 2)])
def test_ctrl_c_is_a_quiet_keyboard_interrupt_that_leaves_no_worker(system, cores, tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", INTERRUPTED, tmp_path, system, str(cores)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(command, start_new_session=True, preexec_fn=default, **pipes) as program:
        try:
            while len(sampling := os.listdir(tmp_path)) < cores and program.poll() is None:
                time.sleep(0.05)
            os.killpg(program.pid, signal.SIGINT)
            assert program.communicate(timeout=300) == ("interrupted, then 5\n", "")
        finally:
            program.kill()
    assert not any(psutil.pid_exists(int(pid)) for pid in sampling)

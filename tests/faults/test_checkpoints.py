"""A study never returns rows of other settings or code, and stops whole."""

import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import suppress
from functools import partial

import pandas as pd
import psutil
import pytest
from scipy import stats

import caperlib as cl

run = partial(cl.studies.run, seed=1, quiet=True)


def normal(sigma):
    return cl.Prior("Normal", mu=0, sigma=sigma)


def spread(case, seed, prior, scale):
    return {"value": seed % 97 * scale * prior.parameters["sigma"]}


def echo(case, seed, given=None):
    return {}


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"detection": {"x": x}}, lambda x: [x]])
@pytest.mark.parametrize("bound", [True, False])
def test_another_prior_is_refused(tmp_path, wrap, bound):
    def study(sigma):
        given = {"given": wrap(normal(sigma))}
        if bound:
            return run(partial(echo, **given), checkpoints=tmp_path)
        return run(echo, settings=given, checkpoints=tmp_path)

    assert [study(1).resumed, study(1).resumed] == [0, 1]
    with pytest.raises(cl.InputError, match="given was .*1.0.* and is now .*10.0"):
        study(10)


def model(number):
    table = cl.Occupancy.simulate(20, seed=1)[0]
    priors = {"detection": {"Intercept": normal(number)}}
    return cl.Occupancy(table, site="site", response="detected", priors=priors)


def closing_over(number):
    return lambda case, seed: {"value": number}


def in_a_notebook(source):
    names = {"__name__": "__main__"}
    exec(f"{source}\ndef task(case, seed): return {{'value': [helper() for _ in 'x']}}", names)
    return names["task"]


TASKS = {
    "model": lambda n: partial(echo, given=model(n)),
    "distribution": lambda n: partial(echo, given=stats.norm(0, n)),
    "function": lambda n: partial(echo, given=[normal, model][n - 1]),
    "labels": lambda n: partial(echo, given=pd.Series([1], index=[n])),
    "closure": closing_over,
    "global": lambda n: in_a_notebook(f"DRAWS = {n}\ndef helper(): return DRAWS"),
    "helper without source": lambda n: in_a_notebook(f"def helper(): return {n}"),
    "task without source": lambda n: eval(f"lambda case, seed: dict(value={n})", {"__name__": "x"}),
}


@pytest.mark.parametrize("make", TASKS.values(), ids=TASKS)
def test_a_change_to_what_a_task_reads_runs_it_again_and_keeps_both(tmp_path, make):
    run(make(1), checkpoints=tmp_path)
    with pytest.warns(cl.CaperlibWarning, match="edited since 1 of"):
        assert run(make(2), checkpoints=tmp_path).resumed == 0
    with warnings.catch_warnings(action="error"):
        for number in (1, 2):
            again, fresh = run(make(number), checkpoints=tmp_path), run(make(number))
            assert again.resumed == 1
            assert again.table.iloc[:, 5:].equals(fresh.table.iloc[:, 5:])


def test_an_edited_task_gives_its_own_rows(tmp_path):
    def task(case, seed):
        return {"value": 1}

    run(task, checkpoints=tmp_path)

    def task(case, seed):
        return {"value": 2}

    with pytest.warns(cl.CaperlibWarning, match="They run again"):
        assert run(task, checkpoints=tmp_path).table["value"].tolist() == [2]


def test_checkpoints_of_version_0_2_resume_and_say_what_they_lack(released, tmp_path):
    folder = shutil.copytree(released / "study", tmp_path / "study")
    task, settings = (
        partial(spread, prior=normal(2), scale=3),
        {"data": pd.DataFrame({"y": [1, 2]})},
    )
    with pytest.warns(cl.CaperlibWarning, match="did not record bound priors"):
        study = run(task, replicates=3, settings=settings, checkpoints=folder)
    assert study.resumed == 2
    assert study.table["value"].equals(run(task, replicates=3).table["value"])


def test_a_full_disk_is_named(tmp_path, full_disk):
    full_disk(tmp_path)
    with pytest.raises(cl.InputError, match="Cannot write .*No space"):
        run(echo, checkpoints=tmp_path)


@pytest.mark.parametrize("reaction", ["none", "returns", "fails"])
def test_ctrl_c_stops_a_study_whatever_the_task_makes_of_it(tmp_path, reaction):
    calls = []

    def task(case, seed):
        calls.append(seed)
        try:
            if len(calls) == 2:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if reaction == "none":
                raise
            if reaction == "fails":
                raise RuntimeError("The sampler stopped.") from None
        return {}

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(task, replicates=4, checkpoints=tmp_path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(calls) == 2 and len(list(tmp_path.glob("*-*.json"))) == 1


BUSY = """
import os, signal, time
from caperlib import studies

def task(case, seed):
    os.write(1, f"{os.getpid()}\\n".encode())
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
studies.run(task, replicates=4, seed=1, jobs=2, quiet=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends Ctrl-C only to a whole console")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_workers_end_with_their_study(name):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", BUSY], **pipes) as study:
        workers = [psutil.Process(int(study.stdout.readline())) for _ in range(2)]
        study.send_signal(getattr(signal, name))
        try:
            errors = study.communicate(timeout=120)[1]  # ends when no process holds the pipes
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
    assert (b"KeyboardInterrupt" in errors) == (name == "SIGINT")
    assert study.returncode == -getattr(signal, name)

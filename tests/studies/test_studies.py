"""The study runner: seeds, checkpoints, failures and back ends."""

import functools
import json
import runpy
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from caperlib import studies
from caperlib.errors import CaperlibWarning, InputError

CASES = studies.grid(mean=[0, 5.5], size=[3])
run = functools.partial(studies.run, seed=1, quiet=True)


def make_task(calls=None):
    """A local function, which like one in a notebook cannot be imported by a worker."""

    def draw(case, seed):
        if calls is not None:
            calls.append(seed)
        values = np.random.default_rng(seed).normal(case["mean"], size=case["size"])
        return {"estimate": values.mean(), "values": values, "missing": np.nan}

    return draw


def assert_same(first, second):
    tables = [study.table.drop(columns="cpu_seconds") for study in (first, second)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_a_seed_depends_on_the_case_and_replicate_alone():
    whole = run(make_task(), CASES, replicates=3).table
    alone = run(make_task(), [{"size": 3, "mean": 0.0}], replicates=2).table
    backwards = run(make_task(), CASES[::-1], replicates=3).table
    assert whole["seed"].is_unique
    assert alone["seed"].tolist() == whole["seed"][:2].tolist()
    assert backwards["seed"][3:].tolist() == whole["seed"][:3].tolist()
    assert set(whole["seed"]).isdisjoint(run(make_task(), CASES, seed=2).table["seed"])


def test_seeds_are_the_same_on_every_platform():
    assert run(make_task(), CASES).table["seed"].tolist() == [1742751047, 771910995]


def test_two_workers_give_the_result_of_one():
    assert_same(*(run(make_task(), CASES, replicates=3, jobs=jobs) for jobs in (1, 2)))


def test_a_dask_cluster_gives_the_result_of_one_process(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path / "dask",
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = run(make_task(), CASES, replicates=3, client=client, checkpoints=tmp_path / "c")
        again = run(make_task(), CASES, replicates=3, client=client, checkpoints=tmp_path / "c")
    assert_same(remote, run(make_task(), CASES, replicates=3))
    assert again.resumed == 6


KILLED = """
import sys, time
import numpy as np
from caperlib import studies

started = []

def draw(case, seed):
    started.append(seed)
    if len(started) == 4:
        print("midway", flush=True)
        time.sleep(600)
    values = np.random.default_rng(seed).normal(case["mean"], size=case["size"])
    return {"estimate": values.mean(), "values": values, "missing": np.nan}

if __name__ == "__main__":
    cases = studies.grid(mean=[0, 5.5], size=[3])
    studies.run(draw, cases, replicates=4, seed=1, checkpoints=sys.argv[1], quiet=True)
"""


def test_a_killed_study_resumes_to_the_result_of_an_unbroken_one(tmp_path):
    script, folder = tmp_path / "killed.py", tmp_path / "study"
    script.write_text(KILLED, encoding="utf-8")
    command = [sys.executable, str(script), str(folder)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        line = process.stdout.readline()
        process.kill()
    assert line == "midway\n"
    (folder / ".half-written.part.json").write_text('{"format": 1, "rec', encoding="utf-8")
    names = runpy.run_path(str(script))
    names["started"] += [None] * 4  # so that the task does not stop a second time
    resumed = run(names["draw"], CASES, replicates=4, checkpoints=folder)
    assert (resumed.resumed, len(names["started"][4:])) == (3, 5)
    assert_same(resumed, run(make_task(), CASES, replicates=4))


def test_a_study_can_grow(tmp_path):
    calls = []
    run(make_task(calls), CASES[:1], replicates=2, checkpoints=tmp_path)
    grown = run(make_task(calls), CASES, replicates=3, checkpoints=tmp_path)
    assert len(calls) == len(set(calls)) == len(grown.table) == 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"settings": {"draws": 9, "data": pd.DataFrame({"y": [1]})}}, "draws was 5 and is now 9"),
        ({"settings": {"draws": 5, "data": pd.DataFrame({"y": [2]})}}, "data was 'table"),
        ({"settings": {"draws": 5}}, "data was 'table .* and is now None"),
        ({"task": lambda case, seed: {}}, "task was 'draw'"),
    ],
)
def test_other_settings_are_refused(tmp_path, change, message):
    settings = {"draws": 5, "data": pd.DataFrame({"y": [1]})}
    options = {"task": make_task(), "cases": CASES, "settings": settings, "checkpoints": tmp_path}
    run(**options)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        run(**options | change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_arguments_bound_by_partial_count_as_settings(tmp_path):
    def total(case, seed, counts, model):
        return {"total": counts.sum()}

    run(functools.partial(total, counts=np.ones(3), model=object()), checkpoints=tmp_path)
    with pytest.raises(InputError, match="argument counts was"):
        run(functools.partial(total, counts=np.zeros(3), model=object()), checkpoints=tmp_path)


def test_an_edited_task_is_pointed_out(tmp_path):
    def draw(case, seed):
        return {}

    run(make_task(), CASES, checkpoints=tmp_path)
    with pytest.warns(CaperlibWarning, match="edited since 2 of the replicates"):
        run(draw, CASES, checkpoints=tmp_path)


def test_failed_and_unconverged_replicates_keep_their_rows(tmp_path):
    calls = []

    def fragile(case, seed):
        calls.append(case["x"])
        if case["x"] == 2:
            warnings.warn("R-hat is 1.3.", CaperlibWarning, stacklevel=1)
        return {"inverse": 1 / case["x"], "converged": np.bool_(case["x"] != 2)}

    for _ in range(2):
        with pytest.warns(CaperlibWarning, match="1 ok, 1 unconverged, 1 failed.*ZeroDivision"):
            study = run(fragile, studies.grid(x=[0, 1, 2]), checkpoints=tmp_path)
    assert study.table["status"].tolist() == ["failed", "ok", "unconverged"]
    assert study.problems["message"].tolist()[1] == "R-hat is 1.3."
    np.testing.assert_array_equal(study.table["inverse"], [np.nan, 1.0, 0.5])
    assert calls == [0, 1, 2, 0]  # only the failure is tried again


def test_progress_and_unconverged_replicates_are_shown(capsys):
    with pytest.warns(CaperlibWarning, match="2 unconverged"):
        run(lambda case, seed: {"converged": False}, replicates=2, quiet=False)
    assert capsys.readouterr().err == "\r1 of 2 replicates\r2 of 2 replicates\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "damaged"), ("[]", "damaged"), (json.dumps({"format": 99}), "format 99")],
)
def test_an_unreadable_checkpoint_is_named(tmp_path, content, message):
    run(make_task(), CASES, checkpoints=tmp_path)
    path = next(tmp_path.glob("*-0000.json"))
    path.write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        run(make_task(), CASES, checkpoints=tmp_path)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine", encoding="utf-8")
    for place in (tmp_path, tmp_path / "thesis.txt"):
        with pytest.raises(InputError, match="new or empty folder"):
            run(make_task(), CASES, checkpoints=place)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": []}, "at least one case"),
        ({"cases": {"mean": 1}}, "list of dicts"),
        ({"cases": CASES * 2}, "listed twice"),
        ({"cases": [{"seed": 1}]}, "own column 'seed'"),
        ({"cases": [{"model": object()}]}, "A case may hold only"),
        ({"settings": {"model": object()}}, "setting 'model'"),
        ({"replicates": 0}, "replicates must be"),
        ({"jobs": 1.5}, "jobs must be"),
        ({"seed": None}, "seed must be"),
        ({"task": 3}, "must be a function"),
        ({"task": lambda case, seed: 3.0}, "must return a dict"),
        ({"task": lambda case, seed: {"fit": object()}}, "result may hold only"),
        ({"task": lambda case, seed: {"mean": -1}}, "'mean', which is already a column"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        run(**{"task": make_task(), "cases": CASES} | change)


def test_grid_wants_lists():
    with pytest.raises(InputError, match=r"such as \['poisson'\]"):
        studies.grid(mixture="poisson")

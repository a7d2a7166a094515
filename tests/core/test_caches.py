"""The cache of fits, and keys that follow the source."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import caperlib as cl
from caperlib import sources
from caperlib.inference import cache
from caperlib.inference.storage import groups_of
from caperlib.papers.montana.long_fits import fit_or_resume
from caperlib.resources import PACKAGE

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
FIT = cl.load_fit(Path(__file__).parents[1] / "released" / "format_1" / "visit_effects.nc")


def model(**changes):
    given = FIT.model.arguments() | {"priors": FIT.model.priors, "centring": FIT.model.centring}
    return cl.NMixture(**given | changes)


@pytest.fixture
def sampled(monkeypatch, tmp_path):
    """The seeds for which the cache had to sample."""
    seeds = []
    monkeypatch.setenv("CAPERLIB_CACHE", str(tmp_path))
    monkeypatch.setattr("caperlib.fit.fit_bayes", lambda _, seed, *rest: seeds.append(seed) or FIT)
    return seeds


def test_a_fit_is_sampled_once_and_read_back_exactly(sampled):
    first, second = model().fit(1, cache=True), model().fit(1, cache=True)
    assert sampled == [1]
    np.testing.assert_array_equal(first.theta, second.theta)


def test_whatever_changes_the_posterior_is_sampled_anew(sampled, monkeypatch):
    table, extended = FIT.model.survey.table, model()
    with extended.pymc:
        pm.Potential("pull", -extended.pymc["detection"][0])
    model().fit(1, cache=True)
    model().fit(2, cache=True)
    model().fit(1, cache=True, draws=7)
    model().fit(1, cache=True, holdout=[3])
    model(centring={}).fit(1, cache=True)
    model(table=table.assign(count=table["count"] + (table["site"] == 5))).fit(1, cache=True)
    extended.fit(1, cache=True)
    monkeypatch.setattr(cache, "source_digest", lambda module: "edited")
    model().fit(1, cache=True)
    monkeypatch.setattr(cache, "version", lambda package: "upgraded")
    model().fit(1, cache=True)
    assert len(sampled) == 9


def test_a_damaged_or_unusable_cache_only_costs_time(sampled, tmp_path):
    model().fit(1, cache=True)
    (file,) = tmp_path.rglob("*.nc")
    file.write_bytes(file.read_bytes()[:1000])
    model().fit(1, cache=True)
    model().fit(1, cache=True)
    assert len(sampled) == 2
    np.testing.assert_array_equal(model().fit(1, cache=file).theta, FIT.theta)


def test_simultaneous_requests_sample_once(sampled):
    together, runs = threading.Barrier(2), []

    def request(_):
        together.wait()
        return cache.kept("key", "caperlib.fit", lambda: runs.append(1) or groups_of(FIT))

    with ThreadPoolExecutor(2) as pool:
        assert len(list(pool.map(request, range(2)))) == 2
    assert runs == [1]


def test_old_fits_are_removed_unless_the_folder_is_the_users(sampled, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "KEPT_FITS", 2)
    for folder in (None, tmp_path / "mine"):
        for key in range(3):
            cache.kept(key, "caperlib.fit", lambda: groups_of(FIT), folder)
    assert [len(list(tmp_path.glob(f"{name}/*.nc"))) for name in ("fits", "mine")] == [2, 3]


def test_a_resumed_fit_reports_what_it_first_cost(sampled, tmp_path):
    first, again = (fit_or_resume(model(), tmp_path / "long", 1) for _ in range(2))
    assert sampled == [1] and again[1:] == first[1:] and first.cpu_seconds >= 0


def test_the_key_of_a_fit_covers_all_that_makes_it():
    found, waiting = set(), [PACKAGE / "families" / "nmixture" / "model.py"]
    while waiting:
        found.add(path := waiting.pop())
        waiting += set(sources._read(path)[1]) - found
    names = {path.relative_to(PACKAGE).as_posix() for path in found}
    needed = ["numerics", "core/graph", "core/ops", "design/priors", "inference/density"]
    assert {f"{name}.py" for name in needed} <= names
    assert not any(name.startswith(("book", "papers")) for name in names)


def test_an_edit_to_a_shared_function_reaches_a_cached_kernel(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "caperlib", ignore=shutil.ignore_patterns("__pyc*"))
    program = (
        "import numpy as np;"
        "from caperlib.families.dynamic_occupancy.kernel import history_if_occupied;"
        "print(history_if_occupied(np.ones(1, int), 0, 1, np.zeros(1))[0])"
    )

    def run():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return float(
            subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment)
        )

    before, shared = run(), copy / "numerics.py"
    shared.write_text(
        shared.read_text(encoding="utf-8").replace("return min(x, 0.0)", "return 7 + min(x, 0.0)"),
        encoding="utf-8",
    )
    assert (before, run()) == pytest.approx((np.log(0.5), 7 + np.log(0.5)))

"""Power, against the formula for large surveys; and the level of its tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import caperlib as cl
from caperlib.results import designs

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
QUIET = {"seed": 1, "quiet": True}
LONG = pytest.mark.long
LINES = {"breaks": [0, 20, 40, 70], "transect": "line"}


def counts(sites=60, abundance="~ habitat", table=None, **options):
    if table is None:
        table = cl.NMixture.simulate(sites, detection=0.6, habitat_effect=0.2, seed=1).table
    return cl.NMixture(table, site="site", response="count", abundance=abundance, **options)


@pytest.fixture(scope="module")
def pilot():
    return counts().fit_ml()


def agrees(row, expected):
    low, high = stats.binom.interval(0.998, row["replicates"], expected)
    return low <= round(row["power"] * row["replicates"]) <= high


@pytest.mark.parametrize("replicates", [30, pytest.param(300, marks=LONG)])
@pytest.mark.parametrize("c_hat", [None, 4])
def test_power_is_that_of_the_pilots_error_and_under_no_effect_the_level(pilot, c_hat, replicates):
    fit = pilot.with_errors(c_hat=c_hat)
    se = fit.summary()["se"][1] / np.sqrt(2)  # for twice the sites
    plan = {"effect": [0, -2 * se], "sites": 120, "replicates": replicates, **QUIET}
    table = cl.power(fit, "abundance", "habitat", **plan)
    print(table)
    assert agrees(table.iloc[0], 0.05) and agrees(table.iloc[1], stats.norm.cdf(2 - 1.96))
    row = table.iloc[1]
    interval = stats.binomtest(round(row["power"] * replicates), replicates)
    np.testing.assert_allclose(row[["lower", "upper"]], interval.proportion_ci(method="wilson"))
    assert row[["sites", "visits", "seasons", "unusable"]].tolist() == [120, 3, 1, 0]


@pytest.mark.parametrize("replicates", [20, pytest.param(300, marks=LONG)])
def test_the_power_for_a_trend_is_that_of_a_regression_on_years(pilot, replicates):
    plan = {"trend": [0, -8], "seasons": 8, "season_sd": 0.2, "replicates": replicates}
    table = cl.power(pilot, **plan, **QUIET)
    print(table)
    # A season's level has the variance of good and bad years, and that of about 300 animals.
    shift = -np.log(0.92) * np.sqrt(42 / (0.2**2 + 1 / 220))
    assert agrees(table.iloc[0], 0.05)
    assert agrees(table.iloc[1], stats.nct.sf(stats.t.ppf(0.975, 6), 6, shift))


@LONG
def test_an_effect_on_occupancy_keeps_the_level():
    table = cl.Occupancy.simulate(100, habitat_effect=0.8, seed=1).table
    fit = cl.Occupancy(table, site="site", response="detected", occupancy="~ habitat").fit_ml()
    table = cl.power(fit, "occupancy", "habitat", effect=0, sites=300, replicates=400, **QUIET)
    print(table)
    assert agrees(table.iloc[0], 0.05)


def test_a_design_has_its_size_and_the_effect_leaves_the_mean_alone():
    table = cl.NMixture.simulate(30, seasons=3, detection=0.6, skipped=0.1, seed=1).table
    table = table.assign(year=table.pop("season") + 2000)
    fit = counts(table=table, season="year", abundance="~ year + scale(habitat)").fit_ml()
    rng, design = np.random.default_rng(1), {"effect": -0.3, "sites": 900, "visits": 5}
    new = designs.with_effect(fit.model, fit.point, "abundance", "year", design, rng)
    assert len(new.sites) == 900 and set(np.diff(new.first_visit)) == {5}
    means = new.survey.visits.groupby("year")["count"].mean().to_numpy()
    np.testing.assert_allclose(means / table["count"].mean(), np.exp([0.3, 0, -0.3]), rtol=0.08)


def test_a_trend_keeps_the_sites_differences_and_draws_passing_effects_anew():
    table = cl.NMixture.simulate(10, seasons=2, seed=1).table
    model = counts(table=table, season="season", abundance="~ (1 | site) + (1 | site:season)")
    (lasting, passing), theta = model.parameters.random, np.zeros(model.parameters.size)
    theta[[0, 1, passing.sd]], theta[passing.where] = (6, 20, 0.1), 5
    theta[lasting.where] = np.linspace(-1, 1, 10)
    rng, path = np.random.default_rng(1), np.log([1, 0.5, 2])
    new = designs.with_trend(model, theta, path, {"sites": 200, "visits": 2}, rng)
    logs = np.log(new.observed.reshape(200, 3, 2)[..., 0]) - path
    assert logs.mean() == pytest.approx(6, abs=0.03)
    assert logs.mean(axis=1).std() == pytest.approx(theta[lasting.where].std(), rel=0.05)
    assert logs.var(axis=1, ddof=1).mean() == pytest.approx(0.1**2 + 1 / 280, rel=0.2)


@pytest.mark.parametrize(
    ("family", "part", "design", "visits"),
    [
        ("Occupancy", "occupancy", {}, 5),
        ("FalsePositive", "occupancy", {}, 6),
        ("RoyleNichols", "abundance", {}, 5),
        ("Removal", "abundance", {}, 4),
        ("DoubleObserver", "abundance", {}, None),
        ("Distance", "density", LINES, None),
        ("DynamicOccupancy", "occupancy", {}, 4),
        ("OpenNMixture", "abundance", {}, 2),
    ],
)
def test_every_family_detects_a_large_effect_in_a_large_survey(family, part, design, visits):
    kind = getattr(cl, family)
    table = kind.simulate(60, **design, seed=1).table
    options = design | {"length": "length"} if design else {}
    options |= {"season": "season"} if "season" in table else {}
    response = "count" if "count" in table else "detected"
    fit = kind(table, site="site", response=response, **{part: "~ habitat"}, **options).fit_ml()
    plan = {"sites": 300, "visits": visits, "replicates": 1, **QUIET}
    if "season" in table:
        with pytest.raises(cl.InputError, match="follows from"):
            cl.power(fit, trend=-30, seasons=3, season_sd=0, **plan)
    else:
        assert cl.power(fit, trend=-30, seasons=6, season_sd=0, **plan)["power"][0] == 1
    assert cl.power(fit, part, "habitat", effect=0.8, **plan)["power"][0] == 1


def test_a_pilot_with_site_and_season_effects_gives_their_size():
    table = cl.NMixture.simulate(15, seasons=5, detection=0.6, seed=1).table
    model = counts(table=table, season="season", abundance="~ season + (1 | site) + (1 | season)")
    fit, plan = model.fit(1, draws=100, tune=150, chains=1), {"replicates": 2, **QUIET}
    sd = fit.draws("abundance", "sd(season)").mean()
    pd.testing.assert_frame_equal(
        cl.power(fit, trend=-20, **plan), cl.power(fit, trend=-20, season_sd=sd, **plan)
    )
    with pytest.raises(cl.InputError, match="single random term"):
        cl.power(fit, "abundance", "season", **plan)


def test_a_study_resumes_and_another_pilot_is_not_taken_for_it(pilot, tmp_path):
    plan = {"effect": 0.1, "sites": [30], "replicates": 4, "checkpoints": tmp_path, **QUIET}
    first = cl.power(pilot, "abundance", "habitat", **plan)
    made = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    more = cl.power(pilot, "abundance", "habitat", **plan | {"sites": [30, 40]})
    pd.testing.assert_frame_equal(more.head(1), first)
    assert len(made) == 5 and len(list(tmp_path.iterdir())) == 9
    assert all(path.stat().st_mtime_ns == time for path, time in made.items())
    with pytest.raises(cl.InputError, match="other settings"):
        cl.power(counts(50).fit_ml(), "abundance", "habitat", **plan)


def test_a_dask_cluster_gives_the_same_table(pilot, tmp_path):
    distributed = pytest.importorskip("distributed")
    plan = {"effect": 0.1, "replicates": 4, **QUIET}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = cl.power(pilot, "abundance", "habitat", **plan, client=client)
    pd.testing.assert_frame_equal(remote, cl.power(pilot, "abundance", "habitat", **plan))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Name the part and the term"),
        ({"part": "abundance", "term": "forest"}, "no term 'forest'"),
        ({"part": "abundance", "term": "habitat", "sites": [40.5]}, "whole numbers"),
        ({"part": "abundance", "term": "habitat", "effect": "big"}, "must be a number"),
        ({"part": "abundance", "term": "habitat", "seasons": 5}, "Only a trend takes seasons"),
        ({"part": "abundance", "term": "habitat", "level": 0.95}, "false alarms"),
        ({"part": "abundance", "trend": -3}, "give no part"),
        ({"trend": -3, "seasons": 5}, "Give season_sd"),
        ({"trend": -0.03, "seasons": 5, "season_sd": 0}, "give -3"),
        ({"trend": -3, "season_sd": 0}, "3 or more"),
        ({"trend": -3, "seasons": 5, "season_sd": 10}, "link scale"),
    ],
)
def test_bad_arguments_are_refused(pilot, arguments, message):
    with pytest.raises(cl.InputError, match=message):
        cl.power(pilot, **arguments, **QUIET)


def test_a_model_or_an_average_is_no_pilot(pilot):
    for other in (pilot.model, cl.average({"a": pilot, "b": counts(60, "~ 1").fit_ml()}, "aicc")):
        with pytest.raises(cl.InputError, match="one fit"):
            cl.power(other, "abundance", "habitat", **QUIET)


def test_a_design_that_cannot_be_fitted_says_why():
    fit = counts(abundance="~ 1").fit_ml()
    with pytest.raises(cl.InputError, match="visits = 1.*not identifiable"):
        cl.power(fit, "abundance", "Intercept", visits=1, replicates=2, **QUIET)

"""Totals over a region, against unmarked, against formulas and against simulated states."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from scipy.special import expit, softmax

import caperlib as cl
from caperlib.results.totals import Totals

WORKFLOW = Path(__file__).with_name("workflow")
REGION = pd.read_csv(WORKFLOW / "region.csv")
COUNTS = {"site": "site", "response": "count"}
QUICK = {"draws": 150, "tune": 150, "chains": 2, "cores": 1}
quiet = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")


@pytest.fixture(scope="module")
def plots():
    table = cl.read_survey(WORKFLOW / "plots.csv", site="site", response="y")
    formulas = {"abundance": "~ forest + offset(log(area))", "detection": "~ wind"}
    return cl.NMixture(table, site="site", response="y", **formulas).fit_ml()


@pytest.fixture(scope="module")
def clumped():
    """Removal counts with an effect of each site, whose sd is 1."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"site": np.arange(150).repeat(3), "visit": [1, 2, 3] * 150})
    table["habitat"] = rng.normal(size=150).repeat(3)
    mean = np.exp(0.5 + 0.3 * table["habitat"] + rng.normal(size=150).repeat(3))
    table["count"] = rng.poisson(mean * 0.5 ** table["visit"])
    return cl.Removal(table, **COUNTS, abundance="~ habitat + (1 | site)").fit_ml(nodes=15)


def test_totals_are_those_of_unmarked(plots):
    expected = pd.read_csv(WORKFLOW / "estimates.csv").query("call == 'total'")
    table = plots.total(WORKFLOW / "region.csv", by="stratum")
    assert list(table["stratum"]) == list(expected["quantity"])
    np.testing.assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]], rtol=0.002)
    assert list(table.iloc[0, 1:3]) == ["animals", "left out"]
    assert list(table)[3:] == ["estimate", "se", "lower", "upper"]


def test_a_total_is_a_mean_over_the_random_effects(clumped):
    (intercept, slope, _, log_sd), cells = clumped.estimate, {"habitat": [0.0, 1.0]}
    medians = np.exp([intercept, intercept + slope])
    means = medians * np.exp(np.exp(2 * log_sd) / 2)
    gradient = np.array([means.sum(), means[1], 0, means.sum() * np.exp(2 * log_sd)])
    row = clumped.total(cells).iloc[0]
    assert row["estimate"] == pytest.approx(means.sum())
    assert row["se"] == pytest.approx(np.sqrt(gradient @ clumped.covariance @ gradient), rel=1e-5)
    for random, expected in {"mean": means, "zero": medians}.items():
        found = clumped.predict("abundance", cells, random=random)["estimate"]
        np.testing.assert_allclose(found, expected)
    with pytest.warns(cl.CaperlibWarning, match="these are medians"):
        clumped.predict("abundance", cells)
    ax = clumped.plot_effect("abundance", "habitat", ax=Figure().subplots())
    habitat, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, means[0] * np.exp(slope * habitat))


def test_a_known_level_has_its_mean_given_the_data(clumped):
    model, sd = clumped.model, np.exp(clumped.estimate[-1])
    effects, theta = np.linspace(-6, 6, 241), clumped.point.copy()
    logs = []
    for effect in effects:
        theta[-150:] = effect
        logs.append(model.site_log_likelihood(theta) + stats.norm.logpdf(effect, 0, sd))
    medians = np.exp(model.parts["abundance"].matrix @ clumped.estimate[:2])
    exact = medians @ (np.exp(effects) @ softmax(logs, axis=0))
    assert clumped.total()["estimate"][0] == pytest.approx(exact, rel=0.01)
    assert clumped.predict("abundance")["estimate"].sum() < 0.98 * exact  # modes fall short


@quiet
def test_occupancy_is_averaged_over_a_region_effect():
    table, _ = cl.Occupancy.simulate(300, occupancy=0.8, detection=0.6, seed=1)
    table["region"] = table["site"] % 15
    table.loc[table["region"] < 4, "detected"] *= table["site"] < 60
    fit = cl.Occupancy(table, site="site", response="detected", occupancy="~ (1 | region)").fit_ml()
    mean, sd = fit.estimate[0], np.exp(fit.estimate[-1])
    chance = integrate.quad(lambda u: expit(u) * stats.norm.pdf(u, mean, sd), -20, 20)[0]
    cells = pd.DataFrame(index=range(200))
    assert fit.total(cells)["estimate"][0] == pytest.approx(200 * chance, rel=1e-4)
    predicted = fit.predict("occupancy", cells.head(1), random="mean")["estimate"][0]
    assert predicted == pytest.approx(chance, rel=1e-4)


@quiet
def test_a_posterior_total_agrees_with_maximum_likelihood(clumped):
    fit, cells = clumped.model.fit(1, **QUICK), {"habitat": [0.0, 1.0]}
    bayes, ml = fit.total(cells).iloc[0], clumped.total(cells).iloc[0]
    assert abs(bayes["estimate"] - ml["estimate"]) < 0.6 * ml["se"]
    assert bayes["se"] == pytest.approx(ml["se"], rel=0.35)
    predicted = fit.predict("abundance", cells, random="mean")["estimate"]
    assert predicted.sum() == pytest.approx(bayes["estimate"])


def test_each_season_has_its_own_total():
    table, _ = cl.NMixture.simulate(180, abundance=4, detection=0.6, seed=1)
    table = table.assign(year=2001 + table["site"] % 3, site=table["site"] // 3)
    table["t"] = table["year"] - 2001
    fit = cl.NMixture(table, **COUNTS, season="year", abundance="~ t").fit_ml()
    totals = fit.total({"side": ["b", "a", "b"]}, by="side")
    assert list(totals["year"]) == [2001] * 3 + [2002] * 3 + [2003] * 3
    assert list(totals["side"]) == ["a", "b", "all"] * 3
    means = np.exp(fit.estimate[0] + fit.estimate[1] * np.arange(4))
    np.testing.assert_allclose(totals["estimate"], np.outer(means[:3], [1, 2, 3]).ravel())
    np.testing.assert_allclose(fit.total({"year": [2003, 2002]})["estimate"], means[1:3])
    assert fit.total({"year": 2004, "t": 3})["estimate"][0] == pytest.approx(means[3])
    with pytest.raises(cl.InputError, match="Add the column 'year'"):
        fit.total({"t": [0, 1]})


@quiet
def test_a_dynamic_model_follows_each_cell_through_the_seasons():
    table, _ = cl.DynamicOccupancy.simulate(120, seed=1)
    table["wet"] = (table["site"] + table["season"]) % 2
    model = cl.DynamicOccupancy(
        table, site="site", response="detected", season="season", extinction="~ wet"
    )
    fit, cells = model.fit_ml(), model.survey.units
    expected = model.occupancy_by_season(model.parameters.predictors(fit.point)).sum(axis=0)
    np.testing.assert_allclose(
        fit.total(cells.sample(frac=1, random_state=1))["estimate"], expected
    )
    assert len(fit.total({"wet": [0, 1]})) == len(expected)
    with pytest.raises(cl.InputError, match="one row for each"):
        fit.total(cells.iloc[1:])


@quiet
def test_each_species_has_its_own_total():
    tables = [cl.Occupancy.simulate(40, occupancy=own, seed=1).table for own in (0.2, 0.8)]
    table = pd.concat([own.assign(bird=name) for own, name in zip(tables, "ab", strict=True)])
    fit = cl.Occupancy(table, site="site", response="detected", species="bird").fit(1, **QUICK)
    totals = fit.total({"cell": range(10)})
    assert list(totals["bird"]) == ["a", "b"]
    each = fit.predict("occupancy", {"bird": ["a", "b"]})["estimate"]
    np.testing.assert_allclose(totals["estimate"], 10 * each)


def test_a_density_needs_hectares():
    design = {"breaks": [0, 25, 50, 75], "transect": "point"}
    fit = cl.Distance(cl.Distance.simulate(60, **design, seed=1).table, **COUNTS, **design).fit_ml()
    density = np.exp(fit.estimate[0])
    assert fit.total({"ha": [10, 30]}, area="ha")["estimate"][0] == pytest.approx(40 * density)
    assert fit.total()["estimate"][0] == pytest.approx(60 * np.pi * 0.75**2 * density)
    with pytest.raises(cl.InputError, match="needs area="):
        fit.total({"ha": [10, 30]})


def test_strata_keep_their_order_and_their_names(plots):
    order = pd.Categorical(REGION["stratum"], ["west", "empty", "east"])
    assert list(plots.total(REGION.assign(s=order), by="s")["s"]) == ["west", "east", "all"]
    odd = plots.total(REGION.assign(lower=["all", "b"] * 30), by=["stratum", "lower"])
    assert list(odd["lower (covariate)"]) == ["all", "b", "all", "b", "all together"]
    assert odd["estimate"][:4].sum() == pytest.approx(odd["estimate"][4])
    assert Totals(plots, REGION)(plots.theta[:7]).shape == (7, 1)


@pytest.mark.parametrize(
    ("cells", "options", "reason"),
    [
        (REGION, {"area": "area"}, "count it twice"),
        (REGION, {"area": -1}, "negative"),
        (REGION, {"area": "stratum"}, "not a number"),
        (REGION, {"area": [1, 2]}, "name of a column"),
        (REGION, {"by": "valley"}, "no column 'valley'"),
        (REGION, {"scatter": "no"}, "True or False"),
        (REGION, {"scatter": True}, "only for the surveyed sites"),
        (None, {"scatter": True, "area": 2}, "only for the surveyed sites"),
        (REGION, {"groups": True}, "size of each group"),
        (REGION, {"interval": 95}, "between 0 and 1"),
        (REGION.head(0), {}, "no cells"),
        (REGION.drop(columns="area"), {}, "no column 'area'"),
        (REGION.assign(area=-REGION["area"]), {}, "60 of the cells"),
        (REGION.assign(forest=REGION["forest"].shift()), {}, "In 1 of the cells"),
        (REGION.assign(stratum=REGION["stratum"].shift()), {"by": "stratum"}, "blank in 1"),
    ],
)
def test_no_cell_is_lost_or_misread_in_silence(plots, cells, options, reason):
    with pytest.raises(cl.InputError, match=reason):
        plots.total(cells, **options)


def test_a_covariate_in_other_units_draws_a_warning(plots):
    with pytest.warns(cl.CaperlibWarning) as caught:
        table = plots.total(REGION.assign(forest=REGION["forest"] * 30))
    assert "far outside" in str(caught[0].message)
    assert table["warning"][0] == "the data do not bound this total"

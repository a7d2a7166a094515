"""Ranking and averaging, against AICcmodavg and against the definitions."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import caperlib as cl
from caperlib.results.comparison import stacking

WORKFLOW = Path(__file__).with_name("workflow")
REFERENCE = pd.read_csv(WORKFLOW / "estimates.csv").set_index(["call", "quantity"]).sort_index()
PONDS = {
    "null": ("~ 1", "~ 1"),
    "wind": ("~ 1", "~ wind"),
    "forest": ("~ forest", "~ wind"),
    "global": ("~ forest + depth", "~ wind"),
}
NEW = pd.DataFrame({"forest": [-1, 0, 1.5], "depth": [0, 1, -1]})


@pytest.fixture(scope="module")
def ponds():
    return cl.read_survey(WORKFLOW / "ponds.csv", site="site", response="y")


def pond_model(table, name):
    occupancy, detection = PONDS[name]
    return cl.Occupancy(table, site="site", response="y", occupancy=occupancy, detection=detection)


@pytest.fixture(scope="module")
def fits(ponds):
    return {name: pond_model(ponds, name).fit_ml() for name in PONDS}


@pytest.fixture(scope="module")
def sampled(ponds):
    options = {"draws": 500, "tune": 200, "chains": 2, "cores": 1}
    return {name: pond_model(ponds, name).fit(1, **options) for name in ("null", "forest")}


@pytest.mark.parametrize(("c_hat", "criterion"), [(1, "aicc"), (1.6, "qaicc")])
def test_weights_and_averages_are_those_of_aiccmodavg(fits, c_hat, criterion):
    expected, table = REFERENCE.loc[f"c_hat={c_hat}"], cl.compare(fits, "aicc", c_hat=c_hat)
    for name, row in table.iterrows():
        assert row[criterion] == pytest.approx(expected["estimate"][f"criterion {name}"], abs=1e-3)
        assert row["weight"] == pytest.approx(expected["estimate"][f"weight {name}"], rel=0.002)
    mean = cl.average(fits, "aicc", c_hat=c_hat)
    slopes = mean.coefficients.set_index("term").loc[["forest", "depth"]]
    found = pd.concat([slopes, mean.predict("occupancy", NEW)])[["estimate", "se"]]
    names = ["coefficient forest", "coefficient depth", "occupancy 1", "occupancy 2", "occupancy 3"]
    np.testing.assert_allclose(found, expected.loc[names, ["estimate", "se"]], rtol=0.01)


def test_the_bullfrogs_give_the_published_results(dataset):
    frogs = dataset("bullfrog")
    fits = {
        (psi, p): cl.Occupancy(
            frogs, site="site", response="detected", occupancy=psi, detection=p
        ).fit_ml()
        for psi in ("~ reed", "~ 1")
        for p in ("~ survey_type + effort", "~ 1")
    }
    full = fits["~ reed", "~ survey_type + effort"]
    assert full.aic == pytest.approx(213.858, abs=1e-3)
    row = full.check("mackenzie-bailey", draws=150).summary().iloc[0]
    # The statistic moves by 0.11 over a thousandth of a standard error of the estimates, and the
    # log-likelihood by 5e-7. That is finer than the point at which R's optimiser stops.
    assert row["observed"] == pytest.approx(177.25, abs=0.11)
    assert abs(row["p_value"] - 0.204) < 3 * row["p_value_se"]
    assert abs(row["c_hat"] - 1.08) < 3 * row["c_hat_se"]
    mean = cl.average({" ".join(key): fit for key, fit in fits.items()}, "aicc", c_hat=1.08)
    assert mean.table["qaicc"].iloc[0] == pytest.approx(202.71, abs=0.005)
    predicted = mean.predict("occupancy", {"reed": [0, 1]})["estimate"]
    np.testing.assert_allclose(predicted, [0.810, 0.586], atol=5e-4)


def test_c_hat_is_applied_once_wherever_it_was_given(fits):
    widened = {name: fit.with_errors(c_hat=1.6) for name, fit in fits.items()}
    expected = cl.average(fits, "aicc", c_hat=1.6).predict("occupancy", NEW)
    for mean in (cl.average(widened, "aicc"), cl.average(widened, "aicc", c_hat=1.6)):
        pd.testing.assert_frame_equal(mean.predict("occupancy", NEW), expected)
    assert fits["null"].c_hat == 1
    with pytest.raises(cl.InputError, match="different values of c_hat"):
        cl.compare(fits | {"null": widened["null"]})


@pytest.mark.parametrize("errors", ["model", "robust"])
def test_an_average_of_one_fit_is_that_fit(fits, errors):
    fit = fits["global"].with_errors(errors)
    mean = cl.average({"only": fit})
    pd.testing.assert_frame_equal(mean.summary().drop(columns="weight"), fit.summary())
    pd.testing.assert_frame_equal(mean.predict("detection"), fit.predict("detection"))
    pd.testing.assert_frame_equal(mean.total(NEW), fit.total(NEW))


def test_the_surveys_own_visits_are_averaged_row_by_row(fits):
    mean = cl.average(fits, "aicc")
    each = sum(w * fits[name].predict("detection")["estimate"] for name, w in mean.weights.items())
    np.testing.assert_allclose(mean.predict("detection")["estimate"], each)


def test_an_averaged_total_is_the_sum_of_averaged_predictions(fits):
    mean = cl.average(fits, "aicc")
    expected = mean.total(NEW, area=50).iloc[0]
    summed = 50 * mean.predict("occupancy", NEW)["estimate"].sum()
    assert expected["estimate"] == pytest.approx(summed)
    assert expected["sites"] == 150
    assert expected["lower"] < expected["upper"] < 150
    each = sum(w * fits[name].total(scatter=True)["estimate"] for name, w in mean.weights.items())
    np.testing.assert_allclose(mean.total(scatter=True)["estimate"], each, rtol=1e-3)


def test_an_effect_is_plotted_though_the_best_model_lacks_it(fits):
    mean = cl.average(fits, "aicc")
    depth, chance = (
        mean.plot_effect("occupancy", "depth", ax=Figure().subplots()).lines[0].get_data()
    )
    forest = np.sort(fits["global"].part("occupancy").rows["forest"])[35]
    new = pd.DataFrame({"depth": depth, "forest": forest})
    np.testing.assert_allclose(chance, mean.predict("occupancy", new)["estimate"])
    assert "global" in repr(mean)


def test_stacking_maximises_the_score_of_the_mixture():
    elpd = np.random.default_rng(1).normal(-3, 1, (2, 200))
    best = minimize_scalar(lambda w: -np.log([w, 1 - w] @ np.exp(elpd)).sum(), bounds=(0, 1)).x
    np.testing.assert_allclose(stacking(elpd - 900), [best, 1 - best], atol=0.005)


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_posteriors_are_stacked_as_arviz_stacks_them(sampled):
    import arviz as az

    mean = cl.average(sampled)
    theirs = az.compare({name: fit.with_log_likelihood() for name, fit in sampled.items()})
    np.testing.assert_allclose(mean.weights, theirs["weight"][mean.weights.index], atol=0.02)
    assert cl.compare(sampled, "stacking")["weight"].equals(mean.weights)
    w = mean.weights
    each = sum(w[name] * fit.predict("occupancy", NEW)["estimate"] for name, fit in sampled.items())
    predicted = mean.predict("occupancy", NEW)
    np.testing.assert_allclose(predicted["estimate"], each, atol=1e-4)
    assert mean.total(NEW)["estimate"][0] == pytest.approx(each.sum(), abs=1e-3)
    slope = mean.summary().set_index("term").loc["forest"]
    own = sampled["forest"].draws("occupancy", "forest")
    assert slope["estimate"] == pytest.approx(w["forest"] * own.mean(), abs=1e-4)
    assert slope["lower"] <= 0 < slope["upper"] <= np.quantile(own, 0.98)


def test_a_part_that_some_fits_lack_is_not_shrunk_to_zero():
    table, _ = cl.NMixture.simulate(80, abundance=4, detection=0.6, size=12, seed=1)
    fits = {
        name: cl.NMixture(table, site="site", response="count", mixture=name).fit_ml()
        for name in ("poisson", "negbin")
    }
    mean = cl.average(fits)
    row = mean.summary().iloc[-1]
    assert row["estimate"] == pytest.approx(fits["negbin"].estimate[-1])
    assert row["weight"] == pytest.approx(mean.weights["negbin"])
    with pytest.raises(cl.InputError, match="no part 'dispersion' in 'poisson'"):
        mean.predict("dispersion")


def test_a_slope_inside_an_interaction_is_not_averaged_in_silence(ponds, fits):
    crossed = cl.Occupancy(ponds, site="site", response="y", occupancy="~ forest * depth").fit_ml()
    with pytest.warns(cl.CaperlibWarning, match="meaning of 'occupancy: forest'"):
        cl.average({"added": fits["global"], "crossed": crossed}).summary()


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
@pytest.mark.parametrize("verb", [cl.compare, cl.average])
def test_what_cannot_be_ranked_is_refused_with_the_reason(ponds, fits, sampled, verb):
    null, few = fits["null"], pond_model(ponds[ponds["site"] < "P06"], "global").fit_ml()
    for given, options, reason in [
        (fits, {"c_hat": 0.8}, "1 or more"),
        (fits, {"c_hat": "2"}, "1 or more"),
        (fits, {"method": "qaicc"}, "give c_hat"),
        (fits, {"method": "kfold", "c_hat": 2}, "does not take it"),
        (fits, {"banana": 1}, "banana"),
        (sampled, {"method": "aicc"}, "finds no maximum"),
        (sampled, {"c_hat": 2}, "does not take it"),
        ([null], {}, "by name"),
        ({"a": null, "b": few}, {}, "different data"),
        ({"a": null, "b": sampled["null"]}, {}, "the same way"),
        ({"a": null, "b": null.model.fit_ml(holdout=["P01"])}, {}, "held out different"),
        ({"a": few}, {"method": "aicc"}, "two more sites than parameters"),
    ]:
        with pytest.raises(cl.InputError, match=re.escape(reason)):
            verb(given, **options)


def test_two_families_are_compared_but_not_averaged(ponds, fits):
    both = {"a": fits["null"], "b": cl.RoyleNichols(ponds, site="site", response="y").fit_ml()}
    assert cl.compare(both, "aicc")["weight"].sum() == pytest.approx(1)
    with pytest.raises(cl.InputError, match="mean different things"):
        cl.average(both)

"""The PyMC models that the chapters print, against the library's and against SciPy."""

from unittest.mock import MagicMock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import caperlib as cl
from caperlib.inference import compat
from caperlib.papers import sampling
from caperlib.papers.montana import long_fits
from caperlib.papers.montana.standins import simulate_county, statewide_stand_in
from caperlib.papers.montana.statewide import by_year, lek_model

COUNTS = statewide_stand_in().table.query("site <= 6").sample(frac=1, random_state=1)
COUNTS = COUNTS.reset_index(drop=True)
MODULES = {"cl": cl, "pd": pd, "pm": pm}


def some_point(model, seed):
    rng = np.random.default_rng(seed)
    return {name: x + rng.normal(0, 0.5, x.shape) for name, x in model.initial_point().items()}


def evaluate(model, point):
    """Every variable on its own scale, and the log density there."""
    variables = [*model.free_RVs, *model.deterministics]
    outputs = [*model.replace_rvs_by_values(variables), model.logp(jacobian=False)]
    *values, density = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(
        point
    )
    return dict(zip([x.name for x in variables], values, strict=True)), float(density)


def counts_log_likelihood(counts, log_mu, logit_p):
    """By a plain sum over abundance. Both predictors have a value for each count."""
    males, total = np.arange(2000), 0
    for rows in counts.groupby(["site", "year"]).indices.values():
        y, p = counts["count"].to_numpy()[rows], special.expit(logit_p[rows])
        seen = stats.binom.logpmf(y, males[:, None], p).sum(axis=1)
        total += special.logsumexp(stats.poisson.logpmf(males, np.exp(log_mu[rows[0]])) + seen)
    return total


@pytest.fixture
def statewide_model(run_cells):
    return run_cells("montana/statewide", "statewide_model", **MODULES)["statewide_model"]


def test_the_trend_model_on_the_page_is_that_of_lek_model(statewide_model):
    fitted = lek_model(COUNTS, "~ elapsed + (1 | site)")
    visits = fitted.parts["detection"].rows.assign(count=fitted.observed).reset_index(drop=True)
    page = statewide_model(visits)
    for seed in (1, 2):
        x, expected = evaluate(fitted.pymc, some_point(fitted.pymc, seed))
        (alpha, r), sd = x["abundance"], x["detection_visit_sd"]
        point = {
            "r_interval__": special.logit((r + 1) / 2),
            "alpha": alpha,
            "sigma_lek_interval__": special.logit(x["abundance_site_sd"] / 5),
            "level": alpha + r * (visits["year"].unique().mean() - 2002) + x["abundance_site"],
            "a": x["detection"],
            "sigma_visit_interval__": special.logit(sd / 5),
            "z": x["detection_visit"] / sd**0.4,
        }
        assert evaluate(page, point)[1] == pytest.approx(expected, abs=1e-6)


def test_the_yearly_model_follows_the_papers_equations(statewide_model):
    model = statewide_model(COUNTS, trend=False)
    x, density = evaluate(model, some_point(model, 1))
    lek_effects, sd = x["level"] - x["alpha"].mean(), x["sigma_visit"]
    year = pd.factorize(COUNTS["year"], sort=True)[0]
    log_mu = x["alpha"][year] + lek_effects[COUNTS["site"] - 1]
    expected = (
        -np.log(5**2)
        + stats.norm(0, 10**0.5).logpdf(x["alpha"]).sum()
        + stats.norm(0, x["sigma_lek"]).logpdf(lek_effects).sum()
        + stats.logistic.logpdf(x["a"]).sum()
        + stats.norm(0, sd).logpdf(sd**0.4 * x["z"]).sum()
        + len(COUNTS) * np.log(sd**0.4)  # the change of scale from the visit effects to z
        + counts_log_likelihood(COUNTS, log_mu, x["a"][year] + sd**0.4 * x["z"])
    )
    assert density == pytest.approx(expected, abs=1e-5)
    assert x["males"] == pytest.approx(np.exp(x["alpha"][:, None] + lek_effects).mean(axis=1))


def test_the_county_model_follows_its_equations(run_cells, monkeypatch):
    monkeypatch.setattr(cl, "sample", MagicMock())  # the same cell goes on to fit the model
    leks = simulate_county().table.query("site <= 4").reset_index(drop=True)
    page = run_cells(
        "montana/detection", "county_model", leks=leks, az=MagicMock(), seed=1, **MODULES
    )
    model = page["county_model"](["time", "date_squared"])
    x, density = evaluate(model, some_point(model, 1))
    in_2002, sd = x["level"] - 6 * x["r"], x["sigma_visit"]
    log_mu = in_2002[leks["site"] - 1] + x["r"] * (leks["year"].to_numpy() - 2002)
    logit_p = x["a"][pd.factorize(leks["year"], sort=True)[0]] + sd**0.4 * x["z"]
    logit_p += x["beta"] @ np.array([leks["time"], leks["date"] ** 2])
    expected = (
        -np.log(2 * 5**2 * 10**2)
        + stats.norm(0, 10**0.5).logpdf(x["alpha"])
        + stats.norm(x["alpha"], x["sigma_lek"]).logpdf(in_2002).sum()
        + stats.logistic.logpdf(x["a"]).sum()
        + stats.norm(0, sd**0.6).logpdf(x["z"]).sum()
        + counts_log_likelihood(leks, log_mu, logit_p)
    )
    assert density == pytest.approx(expected, abs=1e-5)


def test_the_papers_check_fails_only_if_the_visit_effects_do_not_follow_the_counts(
    run_cells, statewide_model
):
    page = run_cells("montana/statewide", "papers_check", np=np, expit=special.expit, seed=1, cl=cl)
    rng = np.random.default_rng(1)
    counts = pd.DataFrame({"site": np.repeat(range(100), 3), "year": 2002})
    z = rng.normal(size=len(counts))
    counts["count"] = rng.binomial(rng.poisson(30, 100).repeat(3), special.expit(z))
    model = statewide_model(counts, trend=False)

    def p_value(z):
        level = np.log(30)
        draw = {"alpha": ("year", [level]), "level": ("lek", np.full(100, level))}
        draw |= {"a": ("year", [0.0]), "sigma_visit": 1.0, "z": ("visit", z)}
        posterior = xr.Dataset(draw, {"year": [2002]}).expand_dims(chain=[0], draw=range(100))
        return page["papers_check"](posterior, model, counts)[0]

    assert 0.05 < p_value(z) < 0.95
    assert p_value(0 * z) == 0


def test_lek_model_needs_no_survey_numbers_and_names_a_missing_column():
    formula = "~ elapsed + (1 | site)"
    plain = lek_model(COUNTS.drop(columns="survey"), formula)
    assert plain.fingerprint() == lek_model(COUNTS, formula).fingerprint()
    for name in ("site", "year", "count"):
        with pytest.raises(cl.InputError, match=f"lack '?{name}"):
            lek_model(COUNTS.drop(columns=name), formula)
    with pytest.raises(cl.InputError, match="must hold numbers"):
        lek_model(COUNTS.astype({"year": str}), formula)


@pytest.mark.filterwarnings("ignore::caperlib.errors.CaperlibWarning")
@pytest.mark.parametrize(("clock", "zero"), [("elapsed", 2002), ("middle", 2008)])
def test_yearly_males_are_right_for_a_survey_that_starts_in_another_year(clock, zero):
    model = lek_model(COUNTS.query("year >= 2010"), f"~ {clock} + (1 | site)")
    fit = model.fit(1, chains=1, tune=10, draws=10, max_depth=3)
    line = fit.draws("abundance", "Intercept") + fit.draws("abundance", clock) * (2010 - zero)
    leks = fit.effects("abundance", "site").to_numpy().reshape(len(line), -1)
    expected = np.exp(line[:, None] + leks).mean()
    assert by_year(fit).loc[("males", 2010), "estimate"] == pytest.approx(expected)


def test_lek_slopes_and_dependent_visits_follow_their_equations(run_cells):
    page = run_cells("montana/comparison", "extended_model", **MODULES)
    model = page["extended_model"](COUNTS, slopes=True, dependent=True)
    x, density = evaluate(model, some_point(model, 1))
    expected = (
        -np.log(2 * 5**3)
        + stats.norm(0, 10**0.5).logpdf(x["alpha"])
        + stats.norm(x["alpha"], x["sigma_lek"]).logpdf(x["level"]).sum()
        + stats.norm(x["r"], x["sigma_slope"]).logpdf(x["slope"]).sum()
        + stats.logistic.logpdf(x["a"]).sum()
        + stats.norm.logpdf(x["spring"]).sum()
        + stats.norm(0, x["sigma_visit"] ** 0.6).logpdf(x["visit"]).sum()
    )
    males, years = np.arange(2000)[:, None], sorted(set(COUNTS["year"]))
    for spring, ((lek, year), rows) in enumerate(COUNTS.groupby(["site", "year"])):
        mean = np.exp(x["level"][lek - 1] + x["slope"][lek - 1] * (year - 2008))
        shared = x["a"][years.index(year)] + x["sigma_spring"] * x["spring"][spring]
        p = special.expit(shared + x["sigma_visit"] ** 0.4 * x["visit"][rows.index])
        seen = stats.binom.logpmf(rows["count"], males, p).sum(axis=1)
        expected += special.logsumexp(stats.poisson.logpmf(males[:, 0], mean) + seen)
    assert density == pytest.approx(expected, abs=1e-5)


def test_a_kept_sample_serves_only_the_same_model_data_and_options(tmp_path, monkeypatch):
    runs = []

    def numbered_sample(*_, **__):
        runs.append(1)
        number = compat.dataset({"run": (("chain", "draw"), [[len(runs)]])}, {})
        return compat.inference_data(posterior=number)

    monkeypatch.setattr(sampling, "sample", numbered_sample)

    def run(prior=1.0, observed=2.0, seed=1, draws=5, factor=2.0):
        with pm.Model() as model:
            mu = pm.Normal("mu", 0, pm.Data("prior", prior))
            pm.Deterministic("scaled", pm.Data("factor", factor) * mu)
            pm.Normal("y", mu, observed=observed)
        idata, _ = long_fits.sample_or_resume(model, tmp_path, seed, draws=draws)
        return idata["posterior"]["run"].item()

    assert [run(), run(prior=2.0), run(observed=3.0), run(seed=2), run(draws=6)] == [1, 2, 3, 4, 5]
    assert run() == 1
    assert run(factor=3.0) == 6  # it changes what is stored, though not the log density

"""What every registered family must pass."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import caperlib as cl
from caperlib.resources import PACKAGE

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
PYTHON = {"mode": "FAST_COMPILE"}


def draws_of(case, count):
    many = case.family.distribution.dist(**case.parameters, shape=(count, *case.shape))
    return pm.draw(many, random_seed=1, **PYTHON)


def chances_of(case, y):
    return np.exp(pm.logp(case.family.distribution.dist(**case.parameters), y).eval(**PYTHON))


def test_likelihood_equals_enumeration(case):
    if case.family.has_distribution:
        y = draws_of(case, 25)
        computed, expected = chances_of(case, y), [case.chance(x, **case.parameters) for x in y]
    else:
        computed, expected = case.enumerated()
    np.testing.assert_allclose(computed, expected, rtol=1e-8)


def test_gradient_equals_finite_differences(case):
    model, truth = case.survey(30, 1)
    theta = truth + np.random.default_rng(1).normal(0, 0.2, len(truth))
    ends = [
        [model.log_likelihood(theta + sign * step)[0] for step in 1e-5 * np.eye(len(theta))]
        for sign in (1, -1)
    ]
    np.testing.assert_allclose(
        model.log_likelihood(theta)[1], np.subtract(*ends) / 2e-5, 1e-5, 1e-5
    )


def test_pymc_has_the_same_likelihood_and_gradient(case):
    model, truth = case.survey(30, 1)
    built, theta = model.pymc, np.array(truth)
    (term,) = built.observed_RVs or built.potentials
    assert bool(built.observed_RVs) == case.family.has_distribution
    parts = [pm.math.as_tensor(theta[own.where]).type() for own in model.parameters.fixed.values()]
    with pm.Model(coords=built.coords) as bare:
        model.add_likelihood(pm.math.concatenate(parts))
    logp = bare.logp([bare[term.name]])
    point = {
        x: theta[own.where] for x, own in zip(parts, model.parameters.fixed.values(), strict=True)
    }
    both = pm.math.concatenate([logp[None], pm.gradient(logp, parts)]).eval(point, **PYTHON)
    np.testing.assert_allclose(both, np.r_[model.log_likelihood(theta)], atol=1e-8)


def test_generator_follows_logp(site_case):
    y, seen = np.unique(draws_of(site_case, 20_000), axis=0, return_counts=True)
    expected = 20_000 * chances_of(site_case, y)
    common = expected > 10
    assert common.sum() > 3
    misfit = ((seen - expected) ** 2 / expected)[common].sum()
    assert stats.chi2.sf(misfit, common.sum()) > 0.001


def test_simulated_surveys_have_no_slope_at_the_truth(case):
    """The mean score is zero only if the generator and the likelihood agree."""
    model, truth = case.survey(100, 1)
    theta, rng = np.array(truth), np.random.default_rng(1)
    eta = model.parameters.predictors(theta)

    def score_by_table(rng):
        table, arguments = model.draw_table(eta, rng), model.arguments()
        arguments[next(iter(arguments))] = table
        if "augment" in arguments:
            arguments["augment"] = model.size - table["individual"].nunique()
        return type(model)(**arguments).log_likelihood(theta)[1]

    def score_by_response(rng):
        return model.with_response(model.draw_response(eta, rng)).log_likelihood(theta)[1]

    # Reading a table is slow, so one survey shows that the quick way gives the same score.
    score = score_by_response if case.family.has_distribution else score_by_table
    scores = [score(rng) for _ in range(40)]
    np.testing.assert_allclose(scores[0], score_by_table(np.random.default_rng(1)))
    assert np.abs(stats.ttest_1samp(scores, 0).statistic).max() < 4


def test_states_given_the_data_are_as_likely_as_the_true_ones(site_case):
    model, truth = site_case.survey(3000, 1)
    eta, rng = model.parameters.predictors(np.array(truth)), np.random.default_rng(1)
    state = model.draw_state(eta, rng)
    y = model.likelihood.observe(state, eta, model.visit_unit, rng)
    gap = model.with_response(y).draw_state_given_data(eta, rng) - state
    seen = np.bincount(model.visit_unit, y, len(state))
    for weight in (1, seen, seen == 0):
        by_site = (gap * weight).reshape(len(model.unit_site), -1).sum(axis=1)
        assert abs(by_site.sum()) <= 4 * np.sqrt((by_site**2).sum())


def test_a_large_survey_recovers_the_truth(case):
    model, truth = case.survey(2000, 1)
    fit = model.fit_ml()
    assert np.abs((fit.estimate - truth) / fit.coefficients["se"]).max() < 3.5
    assert fit.warnings == []


def test_nuts_agrees_with_maximum_likelihood(case, fit_of):
    bayes, ml = fit_of(case).coefficients, fit_of(case, "ml").coefficients
    assert np.abs((bayes["estimate"] - ml["estimate"]) / ml["se"]).max() < 0.75
    np.testing.assert_allclose(bayes["se"], ml["se"], rtol=0.35)


@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_a_fit_is_saved_and_pickled_whole(case, fit_of, method, tmp_path):
    fit, path = fit_of(case, method), tmp_path / "fit.nc"
    fit.save(path)
    for copy in (cl.load_fit(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.summary(), fit.summary())
        pd.testing.assert_frame_equal(copy.latent(20).summary(), fit.latent(20).summary())
        assert repr(copy.model) == repr(fit.model)
    with pytest.raises(cl.InputError, match="already exists"):
        fit.save(path)
    assert [p.name for p in tmp_path.iterdir()] == ["fit.nc"]


def test_arviz_gets_all_that_it_needs(case, fit_of):
    fit = fit_of(case)
    model, trace = fit.model, fit.to_arviz(every=3)
    assert {x.name for x in model.pymc.free_RVs} <= set(trace.posterior.data_vars)
    np.testing.assert_array_equal(trace.observed_data["response"], model.observed)
    loglik = trace.log_likelihood["response"]
    assert list(loglik["site"].values) == model.sites
    np.testing.assert_allclose(loglik[1, 2], model.site_log_likelihood(fit.theta[306]))
    totals = trace.posterior_predictive["response"].sum("observation")
    assert totals.quantile(0.01) < model.observed.sum() < totals.quantile(0.99)
    assert np.isfinite(az.loo(trace, pointwise=True).pareto_k).all()


def test_editors_see_every_distribution():
    declared = {}
    exec((PACKAGE / "distributions.pyi").read_text(encoding="utf-8"), declared)
    public = {name: value for name, value in declared.items() if not name.startswith("_")}
    assert public == {name: getattr(cl.distributions, name) for name in cl.distributions.__all__}

"""Scores for fits with an effect per visit, against direct integration and simulated truth."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import caperlib as cl
from caperlib.papers.montana import visit_effects


def fit_at(table, mean, logit_p, sd, detection="~ 1 + (1 | visit)", **arguments):
    """Something like a fit, whose only draw has the given values and no visit effects."""
    model = cl.NMixture(table, site="site", response="count", detection=detection, **arguments)
    theta = np.zeros((1, model.parameters.size))
    theta[0, :3] = [np.log(mean), logit_p, sd][: theta.size]
    return SimpleNamespace(model=model, theta=theta, thinned=lambda draws: theta)


TABLE = pd.DataFrame({"site": [1, 1, 1, 2, 3, 3, 4, 4], "count": [40, 3, 55, 0, 0, 1, 110, 110]})


@pytest.mark.parametrize(("mean", "logit_p", "sd"), [(60, 0.5, 1.5), (120, -1, 3), (70, 1, 0.8)])
def test_integrated_likelihood_matches_a_fine_grid(mean, logit_p, sd):
    fit = fit_at(TABLE, mean, logit_p, sd)
    fit.theta[0, 3:] = 2.0  # fitted visit effects must play no part
    z, sizes = np.linspace(-9, 9, 901), np.arange(300)
    weights, p = special.softmax(-(z**2) / 2), special.expit(logit_p + sd * z)
    expected = []
    for _, counts in TABLE.groupby("site")["count"]:
        given_size = [stats.binom.pmf(y, sizes[:, None], p) @ weights for y in counts]
        expected.append(np.log(stats.poisson.pmf(sizes, mean) @ np.prod(given_size, axis=0)))
    found = visit_effects.integrated_log_likelihood(fit, fit.theta)[0]
    assert found == pytest.approx(expected, abs=2e-3)


def test_counts_may_come_in_any_order_but_every_site_needs_one():
    counts, site = TABLE["count"].to_numpy(), TABLE["site"].to_numpy() - 1
    log_mu, logit_p = np.log([60, 1, 2, 120]), np.linspace(-1, 1, len(counts))
    score, mixed = visit_effects.over_visit_effects, np.random.default_rng(1).permutation(8)
    assert score(counts[mixed], site[mixed], log_mu, logit_p[mixed], 1.0) == pytest.approx(
        score(counts, site, log_mu, logit_p, 1.0)
    )
    for wrong in (log_mu[:3], np.append(log_mu, 1)):
        with pytest.raises(cl.InputError, match="for each site"):
            score(counts, site, wrong, logit_p, 1.0)


def test_without_spread_it_is_the_exact_kernel():
    fit = fit_at(TABLE, 100, 0.3, 0.0)
    found = visit_effects.integrated_log_likelihood(fit, fit.theta)
    assert found[0] == pytest.approx(fit.model.site_log_likelihood(fit.theta[0]), abs=1e-3)
    dic = visit_effects.integrated_dic(fit, found)
    assert dic == pytest.approx({"integrated": -2 * found.sum(), "integrated_parameters": 0})


def test_conditional_dic_matches_enumeration():
    fit = fit_at(pd.DataFrame({"site": 1, "count": [2, 4]}), 6, 0, 0, detection="~ 1")
    sizes = np.arange(4, 60)
    loglik = stats.binom.logpmf([[2], [4]], sizes, 0.5).sum(axis=0)
    weights = special.softmax(loglik + stats.poisson.logpmf(sizes, 6))
    mean = weights @ (-2 * loglik)
    penalty = weights @ (-2 * loglik - mean) ** 2 / 2
    dic = visit_effects.conditional_dic(fit)
    assert (dic["conditional"], dic["conditional_parameters"]) == pytest.approx(
        (mean + penalty, penalty), abs=0.15
    )


def test_pearson_p_value_sees_scatter_that_the_model_lacks():
    table = cl.NMixture.simulate(sites=100, abundance=30, detection=0.5, seed=1).table
    table = table[["site", "count"]]
    assert 0.05 < visit_effects.pearson_p_value(fit_at(table, 30, 0, 0), 200) < 0.95
    table.loc[::5, "count"] //= 3
    assert visit_effects.pearson_p_value(fit_at(table, 30, 0, 0), 200) == 0


def test_other_models_are_refused():
    fits = {"all": fit_at(TABLE, 50, 0, 1), "fewer": fit_at(TABLE[1:], 50, 0, 1)}
    with pytest.raises(cl.InputError, match="same counts"):
        visit_effects.compare_by_dic_and_loo(fits)
    with pytest.raises(cl.InputError, match="Poisson"):
        visit_effects.pearson_p_value(fit_at(TABLE, 50, 0, 0, mixture="negbin"))


def test_without_random_effects_the_integrated_scores_follow_aic():
    table = cl.NMixture.simulate(sites=150, detection=0.6, wind_effect=-0.5, seed=1).table
    fits = {
        formula: cl.NMixture(table, site="site", response="count", detection=formula).fit_ml()
        for formula in ("~ 1", "~ wind")
    }
    scores = visit_effects.compare_by_dic_and_loo(fits)
    gap = fits["~ 1"].aic - fits["~ wind"].aic
    assert scores["integrated_parameters"].tolist() == pytest.approx([2, 3], abs=0.5)
    assert scores.loc["~ 1", ["integrated", "loo"]].tolist() == pytest.approx([gap, gap], abs=1.5)

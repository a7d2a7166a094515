"""The beta-binomial N-mixture, against sums and derivatives taken the slow way."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp

from caperlib import InputError, NMixture
from caperlib.families.nmixture.expansion import expand
from caperlib.families.nmixture.kernel import NMixtureLikelihood
from caperlib.papers.pyrenees.beta_binomial import BetaBinomialNMixture, vary_detection
from caperlib.papers.pyrenees.beta_binomial_kernel import beta_binomial_nmixture

UNITS = [[0], [0, 0, 0], [], [3, 1], [18, 17], [2, 9, 0, 4], [310, 280, 355], [1, 0]]
COUNTS = np.concatenate(UNITS).astype(np.int64)
START = np.cumsum([0, *map(len, UNITS)])
LOG_MEAN = np.log([0.01, 2, 5, 4, 1.5, 12, 500, 1500])
DETECTION = np.random.default_rng(1).normal(0.3, 1, len(COUNTS))


def log_terms(counts, mean, d, delta2, highest=5000):
    n, size = np.arange(highest), 1 / delta2 - 1
    visits = [
        stats.betabinom.logpmf(y, n, p * size, (1 - p) * size)
        for y, p in zip(counts, d, strict=True)
    ]
    return stats.poisson.logpmf(n, mean) + sum(visits)


@pytest.mark.parametrize("delta2", [0.001, 0.1, 0.9])
def test_the_sum_equals_enumeration(delta2):
    expected = [
        logsumexp(log_terms(counts, np.exp(log_mean), expit(d), delta2))
        for counts, log_mean, d in zip(
            UNITS, LOG_MEAN, np.split(DETECTION, START[1:-1]), strict=True
        )
    ]
    spread = np.full(len(UNITS), logit(delta2))
    loglik = beta_binomial_nmixture(COUNTS, START, LOG_MEAN, DETECTION, spread)[0]
    np.testing.assert_allclose(loglik, expected, rtol=1e-9, atol=1e-9)


def test_gradients_equal_finite_differences():
    point = [LOG_MEAN, DETECTION, np.linspace(-6, 1, len(UNITS))]
    gradients = beta_binomial_nmixture(COUNTS, START, *point)[1:]
    for which, gradient in enumerate(gradients):
        for j, step in enumerate(1e-5 * np.eye(len(gradient))):
            above, below = (
                beta_binomial_nmixture(
                    COUNTS, START, *point[:which], point[which] + change, *point[which + 1 :]
                )[0].sum()
                for change in (step, -step)
            )
            assert gradient[j] == pytest.approx((above - below) / 2e-5, rel=1e-6, abs=1e-6)


def test_without_heterogeneity_it_is_the_binomial_model():
    ours = beta_binomial_nmixture(COUNTS, START, LOG_MEAN, DETECTION, np.full(len(UNITS), -40.0))
    eta = {"abundance": LOG_MEAN, "detection": DETECTION}
    binomial = NMixtureLikelihood().terms(expand(COUNTS, START), eta)
    surveyed = np.diff(START) > 0
    np.testing.assert_allclose(ours[0][surveyed], binomial[0][surveyed], rtol=1e-9)
    np.testing.assert_allclose(ours[2], binomial[2], atol=1e-8)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 800.0, -800.0])
@pytest.mark.parametrize("which", range(3))
def test_wild_proposals_end_and_are_never_likely(which, wild):
    point = [np.ones(1), np.zeros(2), np.zeros(1)]
    point[which][:] = wild
    assert not beta_binomial_nmixture(np.array([3, 1]), np.array([0, 2]), *point)[0][0] > -20


def test_draws_of_abundance_follow_the_exact_conditional():
    sites = 4000
    table = pd.DataFrame({"site": np.repeat(range(sites), 2), "count": [4, 1] * sites})
    model = BetaBinomialNMixture(table, site="site", response="count")
    eta = model.parameters.predictors(np.array([np.log(6), 0.0, logit(0.2)]))
    draws = model.draw_state_given_data(eta, np.random.default_rng(1))
    terms = log_terms([4, 1], 6, [0.5, 0.5], 0.2, 60)
    exact = np.exp(terms - logsumexp(terms))
    assert draws.min() == 4
    np.testing.assert_allclose(np.bincount(draws, minlength=60) / sites, exact, atol=0.02)


def test_maximum_likelihood_recovers_what_the_simulator_was_given():
    table, _ = NMixture.simulate(sites=600, visits=5, seed=1)
    model = BetaBinomialNMixture(table, site="site", response="count")
    truth = np.array([np.log(8), 0.5, logit(0.15)])
    counts = model.draw_response(model.parameters.predictors(truth), np.random.default_rng(2))
    fitted = model.with_response(counts).fit_ml().coefficients
    assert (np.abs(fitted["estimate"] - truth) < 3 * fitted["se"]).all()
    assert (fitted["se"] < 0.2).all()


def test_the_model_can_be_rebuilt_from_its_arguments():
    table, _ = NMixture.simulate(sites=20, seed=1)
    model = BetaBinomialNMixture(table, site="site", response="count", detection="~ wind")
    assert repr(BetaBinomialNMixture(**model.arguments(), priors=model.priors)) == repr(model)
    with pytest.raises(InputError, match="Poisson abundance only"):
        BetaBinomialNMixture(table, site="site", response="count", mixture="zip")


def test_no_heterogeneity_leaves_detection_as_it_is():
    mean = np.array([0.0, 0.3, 1.0])
    np.testing.assert_array_equal(vary_detection(mean, 0, np.random.default_rng(1)), mean)

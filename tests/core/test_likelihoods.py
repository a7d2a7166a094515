"""Each kernel against a brute-force sum over its latent states, and finite differences."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, gammaln, log_expit, logsumexp

from caperlib.errors import InputError
from caperlib.families.dynamic_occupancy.kernel import dynamic_occupancy
from caperlib.families.nmixture.expansion import expand
from caperlib.families.nmixture.kernel import NONE, NMixtureLikelihood, nmixture
from caperlib.families.occupancy.kernel import occupancy
from caperlib.families.royle_nichols.kernel import royle_nichols

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
logits = st.one_of(st.floats(-4, 4), st.sampled_from([-20.0, -12.0, 12.0, 20.0]))
counts = st.one_of(st.just(0), st.integers(0, 6), st.integers(100, 500))
binary_visits = st.lists(st.tuples(st.integers(0, 1), logits), min_size=1, max_size=7)


def joint_by_abundance(y, log_mean, eta, log_size=NONE, logit_zero=NONE, bound=40_000):
    n = np.arange(bound)
    mean = np.exp(log_mean[0])
    if len(log_size):
        size = np.exp(log_size[0])
        # SciPy takes p = size / (size + mean), and loses digits in 1 - p when the mean is small.
        ways = gammaln(n + size) - gammaln(size) - gammaln(n + 1)
        joint = ways - size * np.log1p(mean / size) - n * np.log1p(size / mean)
    else:
        joint = stats.poisson.logpmf(n, mean)
    if len(logit_zero):
        joint += log_expit(-logit_zero[0])
        joint[0] = np.logaddexp(joint[0], log_expit(logit_zero[0]))
    for count, logit in zip(y, eta, strict=True):
        rest = np.maximum(n - count, 0)
        ways = gammaln(n + 1) - gammaln(count + 1) - gammaln(rest + 1)
        binomial = ways + count * log_expit(logit) + rest * log_expit(-logit)
        joint += np.where(n >= count, binomial, -np.inf)
    return joint


def assert_gradients(loglik, arguments, gradients, step=1e-5):
    for which, gradient in enumerate(gradients):
        for j in range(len(gradient)):
            ends = []
            for sign in (1, -1):
                moved = [a.copy() for a in arguments]
                moved[which][j] += sign * step
                ends.append(loglik(*moved).sum())
            assert gradient[j] == pytest.approx((ends[0] - ends[1]) / (2 * step), 1e-6, 1e-5)


@seeded
@given(
    st.lists(st.tuples(counts, logits), min_size=1, max_size=5),
    st.floats(-6, 6.3),
    st.lists(st.floats(-0.5, 5), max_size=1),
    st.lists(logits, max_size=1),
)
def test_nmixture_equals_brute_force(visits, log_mean, log_size, logit_zero):
    y, eta = map(np.array, zip(*visits, strict=True))
    arguments = [np.array([log_mean]), eta, np.array(log_size), np.array(logit_zero)]
    expansion = expand(y, np.array([0, len(y)]))
    loglik, *gradients = nmixture(*expansion, *arguments)
    joint = joint_by_abundance(y, *arguments)
    while joint[-1] > joint.max() - 40:  # a negative binomial can reach far beyond the usual bound
        joint = joint_by_abundance(y, *arguments, bound=2 * len(joint))
    assert loglik[0] == pytest.approx(logsumexp(joint), abs=1e-9)
    assert_gradients(lambda *a: nmixture(*expansion, *a)[0], arguments, gradients)


@seeded
@given(st.lists(counts, min_size=2, max_size=8))
def test_coefficient_ratios_only_fall(y):
    assert (np.diff(expand(np.array(y), np.array([0, len(y)])).ratios) <= 0).all()


def test_units_are_independent_and_an_empty_one_adds_nothing():
    y, eta, log_mean = np.array([3, 1, 0, 7, 9]), np.linspace(-1, 1, 5), np.array([1.0, 5.0, 2.0])
    loglik = nmixture(*expand(y, np.array([0, 2, 2, 5])), log_mean, eta, NONE, NONE)[0]
    first = logsumexp(joint_by_abundance(y[:2], log_mean[:1], eta[:2]))
    last = logsumexp(joint_by_abundance(y[2:], log_mean[2:], eta[2:]))
    np.testing.assert_allclose(loglik, [first, 0, last], atol=1e-12)


def test_too_costly_an_expansion_is_refused():
    with pytest.raises(InputError, match="too many large repeated counts"):
        expand(np.full(40, 9000), np.array([0, 40]))


@pytest.mark.parametrize("y", [[0, 0], [4, 2]])
@pytest.mark.parametrize("extras", [(NONE, NONE), ([0.3], NONE), (NONE, [-1.0]), ([0.3], [-1.0])])
def test_abundance_draws_follow_the_exact_conditional(y, extras):
    copies = 40_000
    arguments = [np.array(a) for a in ([1.5], [-1.0, -0.5], *extras)]
    joint = joint_by_abundance(y, *arguments, bound=400)
    expansion = expand(np.tile(y, copies), np.arange(0, 2 * copies + 1, 2))
    named = zip(NMixtureLikelihood.parameters, arguments, strict=True)
    eta = {name: np.tile(a, copies) for name, a in named if len(a)}
    draws = NMixtureLikelihood().draw_state_given_data(expansion, eta, np.random.default_rng(1))
    share = np.bincount(draws, minlength=400) / copies
    np.testing.assert_allclose(share, np.exp(joint - logsumexp(joint)), atol=0.008)
    assert draws.min() >= max(y)


@seeded
@given(binary_visits, logits)
def test_occupancy_equals_enumeration(visits, logit_psi):
    y, eta = map(np.array, zip(*visits, strict=True))
    start, arguments = np.array([0, len(y)]), [np.array([logit_psi]), eta]
    present = expit(logit_psi) * expit(np.where(y, eta, -eta)).prod()
    total = present + expit(-logit_psi) * (not y.any())
    loglik, *gradients, occupied = occupancy(y, start, *arguments)
    assert loglik[0] == pytest.approx(np.log(total), abs=1e-9)
    assert occupied[0] == pytest.approx(present / total)
    assert_gradients(lambda *a: occupancy(y, start, *a)[0], arguments, gradients)


@seeded
@given(binary_visits, st.floats(-6, 7), st.floats(0.01, 0.99))
def test_royle_nichols_equals_brute_force(visits, log_mean, quantile):
    y, eta = map(np.array, zip(*visits, strict=True))
    start, arguments = np.array([0, len(y)]), [np.array([log_mean]), eta]
    n = np.arange(3000)
    missed = np.outer(n, log_expit(-eta))
    with np.errstate(divide="ignore"):
        joint = np.where(y, np.log(-np.expm1(missed)), missed).sum(axis=1)
    joint += stats.poisson.logpmf(n, np.exp(log_mean))
    loglik, *gradients, abundance = royle_nichols(y, start, np.array([quantile]), *arguments)
    assert loglik[0] == pytest.approx(logsumexp(joint), abs=1e-9)
    assert abundance[0] == np.searchsorted(np.exp(joint - logsumexp(joint)).cumsum(), quantile)
    assert_gradients(lambda *a: royle_nichols(y, start, NONE, *a)[0], arguments, gradients)


@pytest.mark.parametrize("seed", range(20))
def test_dynamic_occupancy_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    sites, seasons = 2, 4
    start = np.concatenate([[0], rng.integers(0, 4, sites * seasons).cumsum()])
    y = (rng.random(start[-1]) < 0.3).astype(np.int64)
    steps = sites * (seasons - 1)
    arguments = [rng.normal(0, 1 + seed / 3, n) for n in (sites, steps, steps, len(y))]
    psi, gain, loss, eta = arguments
    gain, loss = gain.reshape(sites, -1), loss.reshape(sites, -1)
    loglik, *gradients, chain = dynamic_occupancy(y, start, *arguments)
    for i in range(sites):
        for path in itertools.product([0, 1], repeat=seasons):
            joint, conditional = 1.0, 1.0
            for t, z in enumerate(path):
                logit = psi[i] if t == 0 else -loss[i, t - 1] if path[t - 1] else gain[i, t - 1]
                own = slice(start[i * seasons + t], start[i * seasons + t + 1])
                seen = expit(np.where(y[own], eta[own], -eta[own])).prod()
                joint *= expit(logit) * seen if z else expit(-logit) * (not y[own].any())
                chance = chain[i, t, path[t - 1]]
                conditional *= chance if z else 1 - chance
            # The conditionals sum to one over paths, so this also pins the likelihood.
            assert joint / np.exp(loglik[i]) == pytest.approx(conditional, abs=1e-9)
    assert_gradients(lambda *a: dynamic_occupancy(y, start, *a)[0], arguments, gradients)

"""The likelihood and the latent draws, against brute force on a tiny survey."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit

import caperlib as cl
from caperlib.families.spatial_capture.kernel import falling_exp, reference

TRAPS = pd.DataFrame(
    {"detector": ["a", "b"], "x": [0, 150], "y": [0, 40], "days": [2, 3], "bait": [0.0, 1.0]}
)
CELLS = pd.DataFrame({"x": [20, 170], "y": [60, -30], "area": [1.0, 2.5], "forest": [0.2, 0.9]})
SEEN = pd.DataFrame(
    [[1, "a", 1, "M"], [1, "a", 2, None], [1, "b", 2, "M"], [2, "b", 3, None]],
    columns=["animal", "detector", "day", "sex"],
)
HISTORIES = [(np.array([2, 1]), 1), (np.array([0, 1]), None)]
THETA = np.array([-1.5, 0.8, -0.7, 0.4, 0.3, 4.4, 0.35, 0.25])
KINDS = list(itertools.product([False, True], ["half-normal", "exponential"]))


def tiny(binary, curve, seen=SEEN, **changes):
    kind = {"occasion": "day", "occasions": "days"} if binary else {"effort": "days"}
    formulas = {"density": "~ forest", "detection": "~ sex + bait", "scale": "~ sex"}
    options = {"sex": "sex", "state_space": CELLS, "curve": curve} | kind | formulas | changes
    return cl.SpatialCapture(seen, TRAPS, **options)


def enumerate_populations(binary, curve, most=11):
    """The joint probability of the data and of each (total, males), one population at a time."""
    intensity = np.exp(THETA[0] + THETA[1] * CELLS["forest"].to_numpy()) * CELLS["area"].to_numpy()
    states = list(itertools.product([0, 1], [0, 1]))
    male = expit(THETA[7])
    prior = [(male if g else 1 - male) * intensity[c] / intensity.sum() for g, c in states]

    def chance(y, g, c):
        distance = np.hypot(TRAPS["x"] - CELLS["x"][c], TRAPS["y"] - CELLS["y"][c]).to_numpy()
        z = distance / np.exp(THETA[5] + THETA[6] * g)
        fall = np.exp(-(z**2) / 2 if curve == "half-normal" else -z)
        eta, days = THETA[2] + THETA[3] * g + THETA[4] * TRAPS["bait"].to_numpy(), TRAPS["days"]
        if binary:
            return np.prod((expit(eta) * fall) ** y * (1 - expit(eta) * fall) ** (days - y))
        return stats.poisson.pmf(y, days * np.exp(eta) * fall).prod()

    first, second, missed = (
        [p * chance(y, g, c) * (sex in (None, g)) for p, (g, c) in zip(prior, states, strict=True)]
        for y, sex in [*HISTORIES, (np.zeros(2), None)]
    )
    joint = np.zeros((most + 1, most + 1))
    for total in range(2, most + 1):
        labelled = stats.poisson.pmf(total, intensity.sum()) * total * (total - 1)
        for rest in itertools.combinations_with_replacement(range(4), total - 2):
            ways = math.factorial(len(rest)) / math.prod(
                math.factorial(rest.count(s)) for s in range(4)
            )
            unseen = ways * math.prod(missed[s] for s in rest)
            for a, b in itertools.product(range(4), repeat=2):
                males = sum(states[s][0] for s in (a, b, *rest))
                joint[total, males] += labelled * first[a] * second[b] * unseen
    return joint


@pytest.mark.parametrize(("binary", "curve"), KINDS)
def test_likelihood_equals_enumeration(binary, curve):
    expected = np.log(enumerate_populations(binary, curve).sum())
    assert tiny(binary, curve).log_likelihood(THETA)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("binary", "curve"), KINDS)
def test_likelihood_equals_the_reference(binary, curve):
    model, y = tiny(binary, curve), np.array([own for own, _ in HISTORIES])
    surface = model.surface(model.parameters.predictors(THETA))
    mean, days = np.exp(surface.log_mean), TRAPS["days"].to_numpy()
    expected = reference(y, [1, -1], mean, surface.rates(), days, binary)
    assert model.log_likelihood(THETA)[0] == pytest.approx(np.log(expected), abs=1e-10)


@pytest.mark.parametrize(("binary", "curve"), KINDS)
@pytest.mark.parametrize("by_sex", [{}, {"detection": "~ bait", "scale": "~ 1"}])
def test_gradient_equals_finite_differences(binary, curve, by_sex):
    model = tiny(binary, curve, **by_sex)
    theta = THETA[[0, 1, 2, 4, 5, 7]] if by_sex else THETA
    numeric = approx_fprime(theta, lambda t: model.log_likelihood(t)[0], 1e-7)
    assert model.log_likelihood(theta)[1] == pytest.approx(numeric, abs=1e-5)


def test_latent_draws_follow_the_enumerated_posterior():
    joint = enumerate_populations(False, "half-normal")
    population = tiny(False, "half-normal").latent(
        np.tile(THETA, (4000, 1)), np.random.default_rng(1)
    )
    draws = population.overview_draws().astype({"total": int, "males": int})
    drawn = np.zeros_like(joint)
    np.add.at(drawn, (draws["total"], draws["males"]), 1 / len(draws))
    assert drawn == pytest.approx(joint / joint.sum(), abs=0.025)
    assert draws["total"].min() == 2 and draws["males"].min() == 1


def test_probabilities_of_all_small_surveys_add_up():
    """Identical histories included: with one binary trap, the number seen is Poisson."""
    options = {"state_space": CELLS, "occasion": "day", "occasions": 1}
    options["priors"] = {"scale": {"Intercept": cl.Prior("Normal", mu=4, sigma=1)}}
    theta, total = np.array([-1.0, 0.0, 4.5]), 0.0
    for n in range(9):
        seen = pd.DataFrame({"animal": range(n), "detector": "a", "day": 1})
        total += np.exp(cl.SpatialCapture(seen, TRAPS[:1], **options).log_likelihood(theta)[0])
    assert total == pytest.approx(1, abs=1e-8)


def test_counts_in_the_hundreds_equal_one_row_each():
    counted = SEEN.assign(n=[400, 0, 250, 1])
    model = tiny(False, "half-normal", counted, count="n")
    repeated = tiny(False, "half-normal", counted.loc[counted.index.repeat(counted["n"])])
    assert np.isfinite(model.log_likelihood(THETA)[0])
    assert model.log_likelihood(THETA)[0] == repeated.log_likelihood(THETA)[0]


def test_the_fast_exponential_is_accurate():
    x = -np.linspace(0, 37, 500)
    assert [falling_exp(value) for value in x] == pytest.approx(np.exp(x), rel=1e-13, abs=0)
    assert falling_exp(-np.inf) == 0


@pytest.mark.parametrize("binary", [False, True])
def test_simulated_totals_match_their_expectation(binary):
    model, rng = tiny(binary, "exponential"), np.random.default_rng(1)
    eta = model.parameters.predictors(THETA + 6 * np.eye(8)[0])
    totals = np.mean([model.draw_response(eta, rng) for _ in range(30)], axis=0)
    tables = pd.concat([model.draw_table(eta, rng) for _ in range(10)])
    assert totals == pytest.approx(model.expected_response(eta), rel=0.03)
    by_table = tables.groupby("detector").size().to_numpy() / 10
    assert by_table == pytest.approx(model.expected_response(eta), rel=0.06)


def test_bears_match_secr(dataset):
    bears = dataset("blackbear")
    fit = cl.SpatialCapture(
        bears["captures"], bears["traps"], detector="trap", sex="sex", occasion="occasion",
        occasions=10, state_space=bears["mask"], area=25, curve="exponential",
    ).fit_ml()  # fmt: skip
    secr = bears["secr_fits"].query("model == 'blackbear.0'")
    for column in ("estimate", "se"):
        assert fit.coefficients[column].tolist() == pytest.approx(secr[column].tolist(), abs=1e-3)
    assert fit.loglik == pytest.approx(secr["loglik"].iloc[0], abs=1e-3)
    assert not fit.warnings

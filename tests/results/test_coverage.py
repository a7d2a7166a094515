"""The 95% interval of a total holds the truth in 95% of simulated surveys.

Each survey has 60 sites, and the region 200 other cells. ``pytest --long -s`` prints the coverages.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import caperlib as cl

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
SITES, CELLS = 60, pd.DataFrame({"habitat": np.linspace(-1.5, 1.5, 200)})
# The family, how its states are clumped, the model's options, and the errors.
CASES = {
    "occupancy": (cl.Occupancy, None, {"occupancy": "~ habitat"}, "model"),
    "poisson": (cl.NMixture, None, {"abundance": "~ habitat"}, "model"),
    "negbin": (cl.NMixture, "gamma", {"abundance": "~ habitat", "mixture": "negbin"}, "model"),
    "clumped, ignored": (cl.Removal, "gamma", {"abundance": "~ habitat"}, "model"),
    "clumped, robust": (cl.Removal, "gamma", {"abundance": "~ habitat"}, "robust"),
    "clumped, c-hat": (cl.Removal, "gamma", {"abundance": "~ habitat"}, "c-hat"),
    "site effect": (cl.Removal, "lognormal", {"abundance": "~ habitat + (1 | site)"}, "model"),
}


def states(family, clumping, habitat, rng):
    """Their means, and a draw of them."""
    if family is cl.Occupancy:
        return (chance := expit(0.2 + 0.6 * habitat)), rng.binomial(1, chance)
    mean, count = 6 * np.exp(0.4 * habitat), len(habitat)
    factors = {"gamma": rng.gamma(2, 0.5, count), "lognormal": rng.lognormal(-0.18, 0.6, count)}
    return mean, rng.poisson(mean * factors.get(clumping, 1))


def covered(name, rng):
    """Whether one survey's interval holds the expected total."""
    family, clumping, options, errors = CASES[name]
    habitat = rng.normal(size=SITES)
    state = states(family, clumping, habitat, rng)[1]
    if family is cl.Removal:
        y = rng.multinomial(state, [0.5, 0.25, 0.125, 0.125])[:, :3]
    else:
        y = rng.binomial(state[:, None], 0.5, (SITES, 4))
    site, visit = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame(
        {"site": site, "visit": visit + 1, "y": y.ravel(), "habitat": habitat[site]}
    )
    fit = family(table, site="site", response="y", **options).fit_ml()
    if errors == "c-hat":
        fit = fit.with_errors(c_hat=fit.check("site-totals", draws=10).c_hat)
    elif errors == "robust":
        fit = fit.with_errors("robust")
    truth = states(family, clumping, CELLS["habitat"].to_numpy(), rng)[0].sum()
    row = fit.total(CELLS).iloc[0]
    return row["lower"] <= truth <= row["upper"]


def coverage(name, surveys):
    rng = np.random.default_rng(1)
    return np.mean([covered(name, rng) for _ in range(surveys)])


def least(surveys):
    """What a true coverage of 94% falls below once in a thousand runs."""
    return stats.binom.ppf(0.001, surveys, 0.94) / surveys


@pytest.mark.parametrize("name", ["poisson", "clumped, robust"])
def test_intervals_cover(name):
    assert coverage(name, 30) >= least(30)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_in_a_long_run(name):
    surveys = 200 if name == "site effect" else 500
    found = coverage(name, surveys)
    print(f"\n{name}: expected total {found:.1%}, of {surveys}")
    if name == "clumped, ignored":
        assert found < 0.85
    else:
        assert least(surveys) <= found <= 0.99

"""Every family gives a total and widens its errors, or says why it cannot."""

import numpy as np
import pytest

import caperlib as cl
from caperlib.core.visits import RepeatedVisits
from caperlib.results.totals import Totals

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")


@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_the_expected_total_is_near_the_number_given_the_data(case, fit_of, method):
    fit = fit_of(case, method)
    true = fit.total(scatter=True, draws=200)
    np.testing.assert_allclose(true["estimate"], fit.latent(200).totals()["estimate"])
    assert (true["scatter"] == "included").all()
    assert not fit.unbounded
    if not fit.model.state_parts:
        assert fit.total(draws=200).equals(true)
        with pytest.raises(cl.InputError, match="one population"):
            fit.total({"area": [1]})
        return
    expected = fit.total(draws=200)
    assert "warning" not in expected
    assert (abs(expected["estimate"] - true["estimate"]) < 2.5 * expected["se"]).all()


def test_the_expected_total_is_the_mean_of_the_familys_own_states(case, fit_of):
    fit, rng = fit_of(case, "ml"), np.random.default_rng(1)
    model, totals = fit.model, fit.model.state_parts and Totals(fit)
    if not isinstance(model, RepeatedVisits):
        with pytest.raises(cl.InputError, match="one population"):
            model.fit_ml(errors="robust")
        return
    eta = model.parameters.predictors(fit.point)
    states = np.array([model.draw_state(eta, rng) for _ in range(1500)])
    theirs = states.reshape(1500, -1, model.survey.per_site).sum(axis=1)
    np.testing.assert_allclose(totals(fit.point[None])[0], theirs.mean(axis=0), rtol=0.015)


def test_robust_errors_are_near_the_models_when_it_is_right(site_case, fit_of):
    fit = fit_of(site_case, "ml")
    ratio = fit.with_errors("robust").total()["se"] / fit.total()["se"]
    assert ratio.between(0.7, 1.4).all()


def test_c_hat_widens_every_coefficient(case, fit_of):
    fit = fit_of(case, "ml")
    widened = fit.with_errors(c_hat=4).coefficients["se"]
    np.testing.assert_allclose(widened, 2 * fit.coefficients["se"])

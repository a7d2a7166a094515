"""An estimate that the data cannot bound says so wherever it appears, and no other does."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import minimize

import caperlib as cl
from caperlib.core.identifiability import NO_LIMIT, PROFILE_CUT

COUNTS = {"site": "site", "response": "count"}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CaperlibWarning)
        return function(*arguments, **options)


def says_so_everywhere(fit, state):
    assert fit.summary()["warning"].str.contains("do not bound").all()
    mean = quietly(cl.average, {"only": fit})
    for result in (
        lambda: fit.predict(state),
        lambda: fit.total(),
        lambda: fit.total(scatter=True, draws=100),
        lambda: fit.latent(100).totals(),
        lambda: fit.latent(100).summary(),
        lambda: mean.predict(state),
        lambda: mean.total(),
    ):
        with pytest.warns(cl.CaperlibWarning, match="Do not report"):
            assert result()["warning"].str.contains("do not bound").all()
    assert mean.coefficients["warning"].str.contains("under 'only'").all()
    with pytest.warns(cl.CaperlibWarning) as caught:
        assert cl.compare({"only": fit})["unbounded"].all()
    assert any("A good score" in str(own.message) for own in caught)


def test_a_billion_great_tits_are_no_estimate(dataset):
    tits = dataset("swisstits").query("year == 2013 and species == 'Great tit'")
    tits = tits.dropna(subset=["count", "date"])
    tits = tits.fillna({"duration": tits["duration"].mean()})
    for name in ("elevation", "forest", "date", "duration"):
        tits[name] = (tits[name] - tits[name].mean()) / tits[name].std()
    formulas = {
        "abundance": "~ (elevation + I(elevation**2)) * forest",
        "detection": "~ (elevation + I(elevation**2)) * (date + I(date**2))"
        " + duration + I(duration**2)",
    }
    fits = {"poisson": cl.NMixture(tits, **COUNTS, **formulas).fit_ml()}
    with pytest.warns(cl.CaperlibWarning, match="do not bound abundance"):
        fits["negbin"] = fit = cl.NMixture(tits, **COUNTS, **formulas, mixture="negbin").fit_ml()
    says_so_everywhere(fit, "abundance")
    total = quietly(fit.latent).totals().iloc[0]
    assert total["lower"] < total["estimate"] < total["upper"]
    assert quietly(cl.compare, fits)["unbounded"].to_dict() == {"negbin": True, "poisson": False}
    assert not fits["poisson"].warnings
    ax = quietly(fit.plot_effect, "abundance", "forest", ax=Figure().subplots())
    # The book's style, which an earlier test may have set, puts titles on the left.
    assert "do not bound" in ax.get_title() + ax.get_title("left")


@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_no_detection_is_not_sixty_occupied_sites(method, tmp_path):
    table = cl.Occupancy.simulate(60, seed=1).table.assign(detected=0)
    model = cl.Occupancy(table, site="site", response="detected")
    options = {"draws": 200, "tune": 100, "chains": 2, "cores": 1}
    fit = quietly(model.fit_ml) if method == "ml" else quietly(model.fit, 1, **options)
    says_so_everywhere(fit, "occupancy")
    if method == "ml":
        assert quietly(fit.latent).totals()["estimate"].isna().all()
        assert quietly(fit.total)[["estimate", "lower", "upper"]].isna().all(axis=None)
    fit.save(tmp_path / "fit.nc")
    assert cl.load_fit(tmp_path / "fit.nc").unbounded == fit.unbounded


def test_a_stratum_with_no_detection_has_no_interval_and_the_other_keeps_its_own():
    table = cl.NMixture.simulate(60, abundance=5, detection=0.6, seed=1).table
    table["side"] = np.where(table["site"] <= 20, "empty", "full")
    table["count"] *= table["side"] == "full"
    fit = quietly(cl.NMixture(table, **COUNTS, abundance="~ side").fit_ml)
    with pytest.warns(cl.CaperlibWarning, match="too little about 2"):
        totals = fit.total(by="side").set_index("side")
    assert list(totals["warning"].str.contains("boundary")) == [True, False, True]
    assert list(totals["upper"].isna()) == [True, False, False]
    assert "boundary" in fit.latent(20).totals()["warning"][0]
    assert not fit.unbounded


def test_the_alarm_follows_the_profile_likelihood():
    """With covariates of detection, the coefficients must move for the ridge to show."""
    alarms = []
    for seed in range(12):
        table = cl.NMixture.simulate(
            40, 3, abundance=5, detection=0.2, habitat_effect=0.4, wind_effect=1.2, seed=seed
        ).table
        model = cl.NMixture(table, **COUNTS, abundance="~ habitat", detection="~ wind")
        fit = quietly(model.fit_ml)
        far = minimize(
            lambda x, model=model: -model.log_likelihood(np.r_[x[:2], -10, x[2]])[0],
            [10, 0.4, 1],
            method="Nelder-Mead",
        )
        alarms.append((NO_LIMIT in fit.warnings, -far.fun > fit.loglik - PROFILE_CUT))
    ours, profile = np.array(alarms).T
    assert list(ours) == list(profile)
    assert 0 < ours.sum() < 12


def test_an_unbounded_fit_without_weight_does_not_spoil_an_average():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"site": np.arange(80).repeat(3), "wind": rng.normal(size=240)})
    table["count"] = rng.binomial(rng.poisson(9, 80).repeat(3), 1 / (1 + np.exp(3 * table["wind"])))
    fits = {f: quietly(cl.NMixture(table, **COUNTS, detection=f).fit_ml) for f in ("~ 1", "~ wind")}
    assert fits["~ 1"].unbounded
    pd.testing.assert_frame_equal(quietly(cl.average, fits).total(), fits["~ wind"].total())


@pytest.mark.filterwarnings("error::caperlib.CaperlibWarning")
@pytest.mark.parametrize("family", [cl.NMixture, cl.Removal, cl.DoubleObserver])
def test_small_but_sound_surveys_raise_no_alarm(family):
    for seed in range(10):
        table = family.simulate(30, abundance=3, detection=0.6, seed=seed).table
        fit = family(table, **COUNTS).fit_ml()
        assert not any("warning" in own for own in (fit.summary(), fit.total()))


def test_site_effects_are_not_taken_for_a_ridge():
    rng, table = np.random.default_rng(1), pd.DataFrame({"site": np.arange(100).repeat(4)})
    table["count"] = rng.binomial(rng.poisson(rng.lognormal(1.6, 1, 100)).repeat(4), 0.3)
    fit = quietly(cl.NMixture(table, **COUNTS, abundance="~ (1 | site)").fit_ml)
    assert NO_LIMIT in fit.model.concerns(fit.point[None])
    assert fit.coefficients["se"][0] < 0.25
    assert not fit.unbounded

"""Open N-mixtures: against unmarked and whole transition matrices; the bound on N; bad input."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import caperlib as cl
from caperlib.cli import main
from caperlib.families.open_nmixture.kernel import reference

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
REFERENCE = Path(__file__).with_name("reference")
COLUMNS = {"site": "site", "response": "count", "season": "season"}
SURVEY = cl.OpenNMixture.simulate(30, 3, 4, skipped=0.1, seed=1).table
PARTS = {"lambda": "abundance", "omega": "survival", "det": "detection"}


def command(capsys, path, *options):
    with pytest.raises(SystemExit) as end:
        main(["fit", "open-nmixture", str(path), "--site", "site", "--method", "ml", *options])
    return end.value.code, *capsys.readouterr()


@pytest.mark.parametrize(("dynamics", "gamma"), [("constant", "recruitment"), ("trend", "growth")])
def test_python_and_the_command_give_unmarkeds_fit(dynamics, gamma, capsys):
    path = REFERENCE / f"open_{dynamics}.csv"
    settings = {"dynamics": dynamics, "abundance": "~ forest", "detection": "~ wind"}
    settings |= {"response": "y", "season": "season"}
    options = [word for name, value in settings.items() for word in (f"--{name}", value)]
    _, out, err = command(capsys, path, "--json", *options)
    result = json.loads(out)
    assert result["warnings"] == [] and "mass beyond" in err

    wide = pd.read_csv(path)
    table = pd.concat(
        wide[["site", "forest"]].assign(season=t, y=wide[f"y.{t}.{k}"], wind=wide[f"wind.{t}.{k}"])
        for t in (1, 2, 3, 4)
        for k in (1, 2, 3)
    ).reset_index(drop=True)
    fit = cl.OpenNMixture(table, site="site", **settings).fit_ml()

    rows = pd.read_csv(REFERENCE / "estimates.csv").query(f"file == '{path.name}'")
    expected, loglik = rows[:-1], rows["estimate"].iloc[-1]
    assert [fit.loglik, result["loglik"]] == pytest.approx([loglik] * 2, abs=1e-4)
    for own in (fit.coefficients, pd.DataFrame(result["coefficients"])):
        assert list(own["part"]) == list(expected["submodel"].map(PARTS | {"gamma": gamma}))
        np.testing.assert_allclose(own["estimate"], expected["estimate"], atol=0.001)
        np.testing.assert_allclose(own["se"], expected["se"], rtol=0.005)


@pytest.mark.parametrize("dynamics", ["constant", "trend"])
@pytest.mark.parametrize("formula", ["~ habitat", "~ C(season)", "~ habitat * season"])
def test_rates_may_vary_by_site_and_step_across_gaps(dynamics, formula):
    table = SURVEY.copy()
    for site, seasons in {1: [1], 2: [2, 3], 3: [3, 4], 4: [2, 3, 4]}.items():
        table.loc[(table["site"] == site) & table["season"].isin(seasons), "count"] = np.nan
    names = {"gamma": "recruitment", "omega": "survival"}
    names = {"growth": "growth"} if dynamics == "trend" else names
    formulas = dict.fromkeys(names.values(), formula)
    model = cl.OpenNMixture(table, **COLUMNS, dynamics=dynamics, **formulas)
    noise = np.random.default_rng(1).normal(0, 0.03, model.parameters.size)
    theta = model.starting_theta() + noise
    eta, y = model.parameters.predictors(theta), table["count"].to_numpy().reshape(30, 4, 3)
    rates = {k: model.parts[x].inverse_link(eta[x]).reshape(30, 3) for k, x in names.items()}
    mu, p = np.exp(eta["abundance"][0]), np.full((4, 3), special.expit(eta["detection"][0]))
    expected = [reference(y[i], mu, p, **{k: x[i] for k, x in rates.items()}) for i in range(8)]
    np.testing.assert_allclose(model.site_log_likelihood(theta)[:8], np.log(expected), atol=1e-8)
    slopes = [
        (model.log_likelihood(theta + step)[0] - model.log_likelihood(theta - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(model.log_likelihood(theta)[1], slopes, 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("y", "mu", "p", "rates"),
    [
        ([[3, 1], [0, 2]], 100, 0.02, {"gamma": [40], "omega": [0.6]}),
        ([[0, 0], [0, 0]], 1, 0.01, {"growth": [15]}),
        ([[410, 395], [450, 441]], 450, 0.9, {"gamma": [100], "omega": [0.85]}),
    ],
)
def test_the_bound_rises_to_wherever_abundance_lies(y, mu, p, rates):
    y, p = np.array(y), np.full((2, 2), p)
    own = pm.logp(cl.distributions.OpenNMixture.dist(mu, p=p, **rates), y).eval(mode="FAST_COMPILE")
    assert own == pytest.approx(np.log(reference(y, mu, p, **rates, bound=650)), abs=1e-7)


def test_drawn_paths_follow_their_joint_distribution():
    """Totals alone would not show a wrong dependence between one season and the next."""
    table = pd.DataFrame({"site": np.arange(5000).repeat(3), "season": [1, 2, 3] * 5000})
    model = cl.OpenNMixture(table.assign(count=[1, 2, np.nan] * 5000), **COLUMNS)
    eta = model.parameters.predictors(np.array([np.log(2), 0, np.log(4), 0]))
    paths = model.draw_state_given_data(eta, np.random.default_rng(1)).reshape(-1, 3)
    n = np.arange(25)
    move = stats.binom.pmf(n, n[:, None], 0.8) @ stats.poisson.pmf(n - n[:, None], 1)
    first = stats.poisson.pmf(n, 2) * stats.binom.pmf(1, n, 0.5)
    joint = np.einsum("a,ab,b,bc->abc", first, move, stats.binom.pmf(2, n, 0.5), move)
    expected, seen = 5000 * joint / joint.sum(), np.zeros(joint.shape)
    np.add.at(seen, tuple(paths.T), 1)
    common = expected > 10
    misfit = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert seen[expected == 0].sum() == 0 and stats.chi2.sf(misfit, common.sum()) > 0.001


def test_the_mass_beyond_a_tight_bound_is_reported_and_warned_of():
    free = cl.OpenNMixture(SURVEY, **COLUMNS).fit_ml()
    assert free.model.truncation(free.estimate)["mass_beyond"].max() < 1e-9
    assert free.warnings == [] and "mass beyond" in repr(free)

    tight = cl.OpenNMixture(SURVEY, **COLUMNS, bound=int(SURVEY["count"].max()) + 1)
    lost = tight.site_log_likelihood(free.estimate) - free.model.site_log_likelihood(free.estimate)
    mass = tight.truncation(free.estimate)["mass_beyond"]
    np.testing.assert_allclose(mass, -np.expm1(lost), atol=1e-5)
    fit = tight.fit_ml()
    assert mass.max() > 0.1 and "binds" in fit.warnings[0]
    with pytest.warns(cl.CaperlibWarning, match="reaches its bound"):
        fit.latent(20)


def test_counts_that_say_nothing_of_detection_are_called_unbounded():
    noise = np.random.default_rng(1).negative_binomial(20, 0.9, len(SURVEY))
    fit = cl.OpenNMixture(SURVEY.assign(count=noise), **COLUMNS, bound=80).fit_ml()
    assert "do not bound abundance" in fit.warnings[0]


def test_a_wild_count_keeps_the_likelihood_finite_and_is_named():
    table = SURVEY.copy()
    table.loc[(table["site"] == 7) & (table["season"] == 3), "count"] = 300
    model = cl.OpenNMixture(table, **COLUMNS)
    theta = model.starting_theta()
    assert np.isfinite(np.r_[model.log_likelihood(theta)]).all()
    assert "counts at '7' are all but impossible" in model.concerns(theta[None])[-1]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SURVEY, "--dynamics trend --survival habitat", "no survival, only growth"),
        (SURVEY, "--growth habitat", "no growth, only recruitment and survival"),
        (SURVEY, "--bound 3", "bound is 3, but"),
        (SURVEY, "--bound lots", "bound must be a whole number"),
        (SURVEY, "--bound 0", "bound must be a whole number"),
        (SURVEY, "--where season=1", "single season. Use NMixture"),
        (SURVEY, "--survival wind", "wind"),
        (SURVEY.assign(count=SURVEY["count"] * 200), "", "too large for an open N-mixture"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_exits_with_one_message(table, options, message, tmp_path, capsys):
    table.to_csv(path := tmp_path / "counts.csv", index=False)
    options = ["--response", "count", "--season", "season", *options.split()]
    status, out, err = command(capsys, path, *options)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_the_two_kinds_of_dynamics_cannot_be_mixed():
    with pytest.raises(cl.InputError, match="constant or trend"):
        cl.OpenNMixture(SURVEY, **COLUMNS, dynamics="ricker")
    with pytest.raises(cl.InputError, match="either gamma and omega, or growth"):
        cl.distributions.OpenNMixture.dist(2, gamma=1, p=0.5, growth=1)
    with pytest.raises(cl.InputError, match="either recruitment and survival, or growth"):
        cl.OpenNMixture.simulate(survival=0.5, growth=1)

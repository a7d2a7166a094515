"""One random term, integrated out: against unmarked, SciPy and finite differences."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import caperlib as cl
from caperlib.cli import main
from caperlib.inference.marginal import Marginal, as_theta

REFERENCE = Path(__file__).with_name("reference")
SURVEYS = {
    "occupancy_region": ("occupancy", "occupancy"),
    "count_region": ("nmixture", "abundance"),
}


def counts(sites=60, sd=0.6, seed=1, **formulas):
    effects = np.random.default_rng(seed).normal(0, sd, sites // 5)
    table = cl.NMixture.simulate(
        sites, abundance=4 * np.exp(effects).repeat(5), detection=0.6, seed=seed
    ).table
    table["region"] = (table["site"] - 1) // 5
    formulas = {"abundance": "~ habitat + (1 | region)"} | formulas
    return cl.NMixture(table, site="site", response="count", **formulas), effects


@pytest.mark.parametrize(("table", "nodes"), [("estimates", "1"), ("estimates_quadrature", "25")])
@pytest.mark.parametrize("name", SURVEYS)
def test_the_command_gives_the_reference_fit(name, table, nodes, capsys):
    family, state = SURVEYS[name]
    options = (
        f"--site site --response y --method ml --json --nodes {nodes} --detection wind".split()
    )
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "fit",
                family,
                str(REFERENCE / f"{name}.csv"),
                f"--{state}",
                "~ forest + (1 | region)",
                *options,
            ]
        )
    result = json.loads(capsys.readouterr().out)
    own = pd.DataFrame(result["coefficients"]).iloc[[0, 1, 4, 2, 3]]
    expected = pd.read_csv(REFERENCE / f"{table}.csv").query(f"file == '{name}.csv'")
    assert own["term"].iloc[2] == "log_sd(region)" and result["warnings"] == []
    assert result["loglik"] == pytest.approx(expected["estimate"].iloc[-1], abs=1e-4)
    np.testing.assert_allclose(own["estimate"], expected["estimate"][:5], atol=0.001)
    np.testing.assert_allclose(own["se"], expected["se"][:5], rtol=0.005)


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize(
    "formulas",
    [
        {},
        {"abundance": "~ (0 + habitat | region)"},
        {"abundance": "~ 1", "detection": "~ wind + (1 | site)"},
    ],
)
def test_the_gradient_equals_finite_differences(formulas, nodes):
    model = counts(20, **formulas)[0]
    marginal = Marginal(model, np.arange(20) > 6, nodes)
    x = np.random.default_rng(1).normal(0.2, 0.3, len(model.parameters.table))
    differences = [(marginal(x + s)[0] - marginal(x - s)[0]) / 2e-4 for s in 1e-4 * np.eye(len(x))]
    np.testing.assert_allclose(marginal(x)[1], differences, atol=1e-4, rtol=1e-5)


def test_the_integral_equals_scipys():
    model, x = counts(10)[0], np.array([1.2, 0.1, 0.3, -0.5])

    def integrand(u):
        by_site = model.site_log_likelihood(as_theta(x, np.full(2, u)))
        return np.exp(by_site.reshape(2, 5).sum(axis=1) + 30) * stats.norm.pdf(u, 0, np.exp(-0.5))

    exact = np.log(integrate.quad_vec(integrand, -5, 5, epsabs=0, epsrel=1e-12)[0]).sum() - 60
    assert Marginal(model, None, 25)(x)[0] == pytest.approx(exact, abs=1e-6)


def test_the_verbs_of_a_fit(tmp_path):
    model, effects = counts(150)
    fit = model.fit_ml()
    drawn = fit.effects("abundance", "region")
    z = (drawn.mean(["chain", "draw"]) - effects) / drawn.std(["chain", "draw"])
    assert 0.6 < float(z.std()) < 1.4
    new = pd.DataFrame({"habitat": 0.0, "region": [3, 99]})
    known, unknown = fit.predict("abundance", new, link=True).itertuples()
    assert unknown.estimate == pytest.approx(fit.estimate[0]) and unknown.se > 1.5 * known.se
    assert fit.check(draws=15).summary()["c_hat"].between(0.7, 1.3).all()
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        cl.load_fit(tmp_path / "fit.nc").latent(5).draws, fit.latent(5).draws
    )
    fits = {"regions": fit, "none": counts(150, abundance="~ habitat")[0].fit_ml()}
    assert cl.compare(fits).index[0] == cl.compare(fits, "kfold", folds=3).index[0] == "regions"


def test_no_variation_is_a_boundary_and_leaves_the_rest_alone():
    table = counts(5)[0].survey.table
    copies = pd.concat([table.assign(region=r, site=table["site"] + 5 * r) for r in range(8)])
    names = {"site": "site", "response": "count"}
    with pytest.warns(cl.CaperlibWarning, match=r"log_sd\(region\)' lies on a boundary"):
        fit = cl.NMixture(copies, abundance="~ (1 | region)", **names).fit_ml()
    plain = cl.NMixture(copies, **names).fit_ml()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-3)
    np.testing.assert_allclose(fit.coefficients["se"][:2], plain.coefficients["se"], rtol=0.01)


def test_a_rough_integral_is_reported():
    detection = np.random.default_rng(1).beta(1, 1, 300)
    table = cl.Occupancy.simulate(300, 5, detection=detection, seed=1).table
    model = cl.Occupancy(table, site="site", response="detected", detection="~ (1 | site)")
    with pytest.warns(cl.CaperlibWarning, match="nodes=25"):
        model.fit_ml()
    assert not any("rough" in message for message in model.fit_ml(nodes=25).warnings)


def test_a_term_that_varies_within_a_site_is_refused():
    with pytest.raises(cl.InputError, match="varies within a site"):
        counts(abundance="~ 1", detection="~ (1 | visit)")[0].fit_ml()


def test_cross_validation_refits_on_as_many_nodes_as_asked():
    fit = counts(20)[0].fit_ml()
    laplace, finer = (cl.kfold(fit, 2, nodes=nodes).elpd for nodes in (1, 9))
    assert laplace == cl.kfold(fit, 2).elpd != finer == pytest.approx(laplace, rel=0.05)

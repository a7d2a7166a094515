"""The direct route computes what ``model.pymc`` defines, and gives the same kind of fit."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.mode import Mode

import caperlib as cl
from caperlib import Prior
from caperlib.design import priors
from caperlib.design.coefficients import by_prior
from caperlib.families import FAMILIES
from caperlib.inference import compat
from caperlib.inference.direct import Direct, is_plain
from caperlib.inference.posterior import with_free

pytestmark = pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
CASES = {
    name: case
    for family in FAMILIES.values()
    for name, case in runpy.run_path(
        str(Path(__file__).parents[1] / f"families/cases/{family.package.split('.')[-1]}.py")
    )["CASES"].items()
}
EVERY_PRIOR = [
    Prior("Normal", mu=1, sigma=2),
    Prior("StudentT", nu=4, mu=1, sigma=2),
    Prior("Logistic", mu=1, s=2),
    Prior("Laplace", mu=1, b=2),
    Prior("Cauchy", alpha=-1, beta=2),
    Prior("Uniform", lower=-1, upper=3),
    Prior("HalfNormal", sigma=2),
    Prior("HalfCauchy", beta=2),
    Prior("Exponential", lam=2),
    Prior("Gamma", alpha=2, beta=3),
    Prior("InverseGamma", alpha=2, beta=3),
    Prior("LogNormal", mu=1, sigma=2),
    Prior("Beta", alpha=2, beta=3),
    Prior("Normal", mu=-1, sigma=3),
]


def survey():
    table, rng = cl.NMixture.simulate(24, skipped=0.1, seed=1).table, np.random.default_rng(1)
    x, y = rng.uniform(0, 1000, (2, 25))[:, table["site"]]
    extra = {f"v{j}": rng.normal(1, 0.3, len(table)) for j in range(len(EVERY_PRIOR))}
    return table.assign(region=table["site"] % 4, x=x, y=y, **extra).drop(columns="visit")


def counts(table=None, **options):
    return cl.NMixture(
        survey() if table is None else table, site="site", response="count", **options
    )


def community():
    table = survey()
    table = table.assign(species=table["region"], site=(table["site"] - 1) // 4)
    return counts(
        table.assign(habitat=table["site"] + 1.0, mass=table["species"] ** 2),
        species="species",
        abundance="~ habitat + mass",
        detection="~ v0 + (1 | site)",
        priors={
            "abundance": {"sd(species)": Prior("InverseGamma", alpha=2, beta=1, on="variance")}
        },
    )


TERMS = {
    "every prior": lambda: counts(
        detection="~ " + " + ".join(f"v{j}" for j in range(len(EVERY_PRIOR))),
        priors={"detection": {f"v{j}": prior for j, prior in enumerate(EVERY_PRIOR)}},
    ),
    "priors on the response": lambda: counts(
        mixture="zip",
        priors={
            "abundance": {"Intercept": Prior("Gamma", alpha=2, beta=0.5, on="response")},
            "detection": {"Intercept": Prior("Beta", alpha=6, beta=4, on="response")},
            "zero_inflation": {"Intercept": Prior("Uniform", lower=0.1, upper=0.7, on="response")},
        },
    ),
    "random and visit effects": lambda: counts(
        abundance="~ habitat + offset(x / 1000) + (1 | site) + (1 + habitat || region)",
        detection="~ v0 + (1 | visit)",
        centring={"site": 1, "region": 0.6},
        priors={
            "abundance": {"sd(region)": Prior("Gamma", alpha=2, beta=1, on="precision")},
            "detection": {"sd": Prior("Uniform", lower=0, upper=3)},
        },
    ),
    "crossed and nested effects": lambda: counts(
        survey().assign(observer=lambda table: table.index % 5),
        abundance="~ habitat + (1 | site) + (1 + habitat || region)",
        detection="~ v0 + v1 + v2 + (1 | observer) + (1 | region) + (1 | visit)",
        priors={
            "abundance": {"sd(region)": Prior("Gamma", alpha=2, beta=1, on="precision")},
            "detection": {"v1": EVERY_PRIOR[1], "v2": EVERY_PRIOR[5]},
        },
    ),
    "crossed effects with nothing to sweep": lambda: counts(
        abundance="~ (1 | site) + (1 | region)",
        priors={"abundance": {"Intercept": Prior("Gamma", alpha=2, beta=0.5, on="response")}},
    ),
    "community": community,
    "gp in the plane": lambda: counts(
        abundance="~ gp(x, y, m=4, cov='exponential')",
        priors={"abundance": {"range": Prior("Uniform", lower=1e-3, upper=0.02, on="decay")}},
    ),
    "gp on a line": lambda: counts(
        abundance="~ gp(x, m=5)", detection="~ gp(v0, m=3, cov='matern52')"
    ),
}


def in_pymc(model, included):
    """PyMC's log density and gradient, and ``theta``, at a position of the direct route."""
    built, table = model.pymc, model.parameters.table
    reported = model.parameters.reported
    terms = built.logp([*built.basic_RVs, *built.potentials], sum=False)
    if included is not None:
        terms[len(built.free_RVs)] *= included[model.unit_site]
    logp = sum(term.sum() for term in terms)
    outputs = [logp, *pytensor.grad(logp, built.value_vars)]
    outputs += built.replace_rvs_by_values([built[name] for name in reported])
    evaluate = pytensor.function(built.value_vars, outputs, mode=Mode("py", None))

    def places(name):
        """Where the elements of one of PyMC's free variables are in a position."""
        if name.endswith("_raw"):
            where, dims = reported[name.removesuffix("_raw")]
            return np.r_[where].reshape([len(labels) for labels in dims.values()])
        for stem, (where, dims) in reported.items():
            if dims and (members := by_prior(stem, list(table["prior"][where])).get(name)):
                return where.start + np.array(members)
        stem, _, scale = name.rpartition("_")
        return reported[f"{stem}_{'range' if scale in ('range', 'decay') else 'sd'}"][0].start

    index = [places(variable.name) for variable in built.free_RVs]
    order = np.concatenate(index, axis=None)
    assert sorted(order) == list(range(model.parameters.size))

    def at(position):
        value, *rest = evaluate(*(np.array(position[own]) for own in index))
        gradient = np.concatenate(rest[: len(index)], axis=None)[np.argsort(order)]
        return value, gradient, np.concatenate(rest[len(index) :], axis=None)

    return at, dict(zip(built.free_RVs, index, strict=True))


@pytest.mark.parametrize("name", [*CASES, *TERMS, "holdout"])
def test_the_direct_density_and_gradient_are_pymcs(name):
    model = CASES[name]["survey"](20, 1)[0] if name in CASES else TERMS.get(name, community)()
    assert is_plain(model)
    included = model.included([1, 4] if name == "holdout" else None)
    direct, (expected, free), rng = (
        Direct(model, included),
        in_pymc(model, included),
        np.random.default_rng(1),
    )
    logp, report, (centre, width) = (
        direct.make_logp(),
        direct.make_report(),
        direct.starting_region(),
    )
    ordinary = centre + width * rng.normal(size=(3, direct.size))
    # Far out in every direction at once; then each coefficient and sd alone, further still.
    extreme = [*centre + 4 * width * rng.choice([-1, 1], (3, direct.size))]
    for j in range(len(model.parameters.table)):
        extreme += [ordinary[0] + step * (np.arange(direct.size) == j) for step in (-12, 7)]
    overflows = 0
    for position in (*ordinary, *extreme):
        try:
            value, gradient, theta = expected(position)
        except ParameterValueError:  # an abundance beyond the floats: both must reject the step
            overflows += 1
            assert not np.isfinite(logp(position)[0])
            continue
        assert np.isfinite(value)
        np.testing.assert_allclose(report(position), theta, rtol=1e-9, atol=1e-12)
        assert logp(position)[0] == pytest.approx(value, rel=1e-9)
        scale = np.abs(gradient).max()
        np.testing.assert_allclose(logp(position)[1], gradient, rtol=1e-7, atol=1e-11 * scale)
    assert overflows < len(extreme) / 3

    # From theta, the free variables of a fit are those that PyMC would have stored.
    position, theta = ordinary[0], report(ordinary[0])
    draws = {
        name: (["chain", "draw", *dims], theta[where].reshape(1, 1, *direct.shapes[name]))
        for name, (where, dims) in model.parameters.reported.items()
    }
    stored = with_free(model.parameters, compat.dataset(draws, {}))
    for variable, where in free.items():
        value, transform = (
            stored[variable.name].values[0, 0],
            model.pymc.rvs_to_transforms[variable],
        )
        if transform:
            value = transform.forward(value, *variable.owner.inputs).eval(mode=Mode("py", None))
        np.testing.assert_allclose(value, position[where], rtol=1e-6)


def test_every_kind_of_prior_is_held_to_pymc():
    assert {prior.family for prior in EVERY_PRIOR} == set(priors._FAMILIES)


@pytest.mark.parametrize("z", [-1e4, -800, 800, 1e200])
def test_a_step_beyond_the_floats_is_rejected_without_an_error(z, recwarn):
    for name in ("priors on the response", "random and visit effects"):
        direct = Direct(TERMS[name]())
        assert not direct.make_logp()(np.full(direct.size, float(z)))[0] > -1000
    assert not [own for own in recwarn if own.category is RuntimeWarning]


def test_a_probability_near_one_keeps_its_digits():
    prior = Prior("Beta", alpha=0.1, beta=0.1, on="response")
    assert prior.from_free(300.0, "logit") == pytest.approx((300, 1))
    assert prior.log_density(300.0)[1] == pytest.approx(-0.1)


def test_only_what_the_direct_route_would_miss_takes_the_graph():
    class Pulled(cl.NMixture):
        def add_likelihood(self, theta):
            super().add_likelihood(theta)
            pm.Potential("pull", -(theta**2).sum())

    model = counts()
    assert is_plain(model) and model.pymc and is_plain(model)
    with model.pymc:
        pm.Deterministic("p", pm.math.invlogit(model.pymc["detection"]))
    assert not is_plain(model)
    assert not is_plain(Pulled(survey(), site="site", response="count"))


def test_a_fit_has_the_variables_and_labels_of_the_pymc_model():
    model = community()
    idata, built = model.fit(1, draws=5, tune=20, chains=2, cores=1).idata, model.pymc
    names = {x.name for x in [*built.free_RVs, *built.deterministics]}
    assert set(idata.posterior.data_vars) == names
    for name in names:
        dims = tuple(built.named_vars_to_dims.get(name, ()))
        assert idata.posterior[name].dims == ("chain", "draw", *dims)
        assert all(tuple(idata.posterior[dim].values) == built.coords[dim] for dim in dims)
    np.testing.assert_array_equal(idata.observed_data["response"], model.observed)
    assert idata.sample_stats["diverging"].shape == (2, 5)


def test_a_fit_imports_neither_pymc_nor_arviz_and_leaves_both_usable():
    program = """
import sys, caperlib as cl
table = cl.Occupancy.simulate(20, seed=1).table
fit = cl.Occupancy(table, site="site", response="detected").fit(1, draws=20, tune=20, chains=1)
fit.summary(), fit.predict("occupancy"), repr(fit)
assert not {"pymc", "pytensor", "arviz", "caperlib.families.nmixture.model"} & set(sys.modules)
assert "posterior" in fit.idata
assert sys.modules["nutpie.sample"].arviz.from_dict is sys.modules["arviz"].from_dict
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True)


@pytest.mark.parametrize("options", [{"banana": 1}, {"var_names": ["x"]}, {"draws": 1e3}])
def test_an_unknown_or_unsuitable_argument_is_refused(options):
    (name,) = options
    with pytest.raises(cl.InputError, match=name):
        counts().fit(1, **options)
    with pytest.raises(TypeError, match=name):
        counts().fit_ml(**options)


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (1, 300), (3, 9)])
def test_r_hat_and_ess_are_arvizs(shape):
    rng, az = np.random.default_rng(1), compat.arviz()
    noise = rng.normal(size=shape)
    draws = {
        "independent": noise,
        "drifting": noise.cumsum(axis=1),
        "alternating": noise - 0.9 * np.roll(noise, 1, axis=1),
        "apart": noise * np.arange(1, shape[0] + 1)[:, None],
        "tied": rng.poisson(4, shape).astype(float),
    }
    table = cl.diagnose(draws)
    data = compat.dataset({name: (("chain", "draw"), x) for name, x in draws.items()}, {})
    with np.errstate(all="ignore"):
        theirs = {
            "ess_bulk": az.ess(data),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95)),
        }
        theirs |= {"r_hat": az.rhat(data)} if shape[0] > 1 else {}
    for column, values in theirs.items():
        np.testing.assert_allclose(table[column], [values[name] for name in draws], rtol=1e-9)

"""Gaussian processes in formulas, maps, and checks and cross-validation in space."""

import math
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy.spatial.distance import cdist
from scipy.special import expit

import caperlib as cl
from caperlib.calibration import FAMILIES as EXAMPLES

COLUMNS = {"site": "site", "response": "count"}
KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


class Exponential(pm.gp.cov.Matern12):
    """PyMC's class lacks the spectral density that ``pm.gp.HSGP`` needs."""

    def power_spectral_density(self, omega):
        power, length = (self.n_dims + 1) / 2, pm.math.ones(self.n_dims) * self.ls
        constant = 2**self.n_dims * math.pi ** (power - 1) * math.gamma(power)
        return constant * length.prod() * (1 + pm.math.dot(omega**2, length**2)) ** -power


def covariance(name):
    return Exponential if name == "exponential" else getattr(pm.gp.cov, name.capitalize())


def field(x, y):
    return np.sin((x - 500_000) / 900) + 0.7 * np.cos((y - 4_000_000) / 700)


def survey(sites=150, pattern=1.0, seed=1):
    rng = np.random.default_rng(seed)
    x, y = (rng.random((sites, 2)) * [6000, 4000] + [500_000, 4_000_000]).T
    x[1], y[1] = x[0], y[0]
    animals = rng.poisson(np.exp(1 + pattern * field(x, y)))
    site = np.repeat(np.arange(sites), 3)
    table = {"site": site, "x": x[site], "y": y[site], "count": rng.binomial(animals[site], 0.6)}
    return pd.DataFrame(table)


def process(formula, table=None):
    model = cl.NMixture(survey() if table is None else table, **COLUMNS, abundance=formula)
    return model, model.parameters.processes[0]


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CaperlibWarning)
        return process("~ gp(x, y, m=16)")[0].fit(1, chains=2, draws=300, tune=300)


@pytest.mark.parametrize("cov", KERNELS)
@pytest.mark.parametrize("axes", [["x"], ["x", "y"]])
def test_the_waves_are_pymcs_and_add_up_to_the_covariance(cov, axes):
    _, gp = process(f"~ gp({', '.join(axes)}, cov='{cov}', m={100 if axes[1:] else 800})")
    smooth, (first, second) = gp.smooth, gp.smooth.factors
    waves = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
    scaled = waves * smooth.weight_sd(2.0, 800.0)
    exact = 4 * KERNELS[cov](cdist(smooth.places, smooth.places) / 800)
    np.testing.assert_allclose(scaled @ scaled.T, exact, atol=0.2 if cov == "exponential" else 0.03)
    theirs = pm.gp.HSGP(smooth.shape, list(smooth.half), cov_func=covariance(cov)(len(axes), 800))
    # Rewriting would join products into operations that Python runs one element at a time.
    as_written = Mode(linker="py", optimizer=None)
    basis, spread = (own.eval(mode=as_written) for own in theirs.prior_linearized(smooth.places))
    np.testing.assert_allclose(scaled @ scaled.T, 4 * (basis * spread**2) @ basis.T, atol=1e-5)


def test_pymc_and_numpy_agree_on_weights_and_likelihood(fit):
    (gp,), theta, model = fit.model.parameters.processes, fit.theta[0], fit.model.pymc
    raw = fit.posterior[f"{gp.variable}_raw"][0, 0]
    expected = raw * gp.smooth.weight_sd(*theta[gp.sd : gp.sd + 2])
    np.testing.assert_allclose(theta[gp.where], expected, rtol=1e-5)
    free = {x: fit.posterior[x.name].values[0, 0] for x in model.free_RVs}
    by_site = pm.logp(model["response"], fit.model.observed).eval(free, mode="FAST_COMPILE")
    np.testing.assert_allclose(by_site, fit.model.site_log_likelihood(theta))


def test_the_gradient_matches_finite_differences(fit):
    theta, rng = fit.theta[0], np.random.default_rng(0)
    step = 1e-6 * rng.normal(size=len(theta))
    up, down = (fit.model.log_likelihood(theta + sign * step)[0] for sign in (1, -1))
    assert fit.model.log_likelihood(theta)[1] @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_unit_and_origin_do_not_matter():
    table = survey()
    moved = table.assign(x=(table["x"] - 503_000) / 1000, y=table["y"] / 1000)
    models = [process("~ gp(x, y)", own)[0] for own in (table, moved)]
    drawn = [own.draw_prior(1, np.random.default_rng(1))[0] for own in models]
    first, second = (m.parameters.predictors(t) for m, t in zip(models, drawn, strict=True))
    np.testing.assert_allclose(first["abundance"], second["abundance"], atol=1e-7)


def grid(step=200):
    x, y = np.mgrid[500_000:506_000:step, 4_000_000:4_004_000:step].reshape(2, -1)
    return pd.DataFrame({"x": x, "y": y})


def test_the_field_is_recovered_at_new_places(fit):
    predicted = fit.predict("abundance", grid(), link=True)
    truth = 1 + field(predicted["x"], predicted["y"])
    assert np.corrcoef(predicted["estimate"], truth)[0, 1] > 0.9
    assert truth.between(predicted["lower"], predicted["upper"]).mean() > 0.9
    at_sites = fit.predict_draws("abundance", link=True)[0]
    np.testing.assert_allclose(at_sites, fit.model.parameters.predictors(fit.theta[0])["abundance"])


def test_a_large_grid_is_predicted_in_pieces_to_the_same_result(fit, monkeypatch):
    whole = fit.predict("abundance", grid()), fit.predict("abundance")
    monkeypatch.setattr("caperlib.inference.predictions._CELLS_AT_ONCE", 70 * len(fit.theta))
    pd.testing.assert_frame_equal(fit.predict("abundance", grid()), whole[0])
    pd.testing.assert_frame_equal(fit.predict("abundance"), whole[1])


def test_a_grid_gives_what_its_cells_give_when_scattered(fit):
    diagonal = np.arange(0, 400, 21)
    whole, few = (fit.predict_draws("abundance", own) for own in (grid(), grid().iloc[diagonal]))
    np.testing.assert_allclose(whole[:, diagonal], few)


def test_doubtful_predictions_warn(fit):
    with pytest.warns(cl.CaperlibWarning, match="same unit"):
        far = fit.predict("abundance", grid().head(3) / 1000, link=True)
    with pytest.warns(cl.CaperlibWarning, match="taken as zero"):
        typical = fit.predict("abundance", grid().head(3).add_prefix("utm_"), link=True)
    assert (far["se"] > typical["se"]).all()
    assert fit.predict("abundance", grid().head(1).assign(x=np.nan))["estimate"].isna().all()


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = cl.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(*(own.predict("abundance", grid()) for own in (fit, again)))
    assert len(again.loo().by_site) == 150


def test_a_basis_that_cannot_hold_the_range_is_reported():
    smooth = process("~ gp(x, y)")[1].smooth
    assert not smooth.concerns(800)
    assert "too coarse" in smooth.concerns(150)[0]
    assert not process("~ gp(x, y, m=96)")[1].smooth.concerns(150)
    rough = process("~ gp(x, y, cov='exponential')")[1].smooth
    assert "too coarse" in rough.concerns(700)[0]
    assert "too tight" in smooth.concerns(6000)[0]


@pytest.mark.parametrize(
    ("origin", "unit", "degrees"),
    [
        ((-71.8, 43.9), 1e5, True),
        ((0, 0), 1000, False),
        ((0, 0), 60, False),
        ((280, 4868), 1e3, False),
    ],
)
def test_degrees_are_noticed(origin, unit, degrees):
    table = survey()
    table[["x", "y"]] = (table[["x", "y"]] - [500_000, 4_000_000]) / unit + list(origin)
    smooth = process("~ gp(x, y)", table)[1].smooth
    assert any("degrees" in own for own in smooth.concerns(smooth.extent / 8)) == degrees


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ gp(x, y, x)", "one coordinate or two"),
        ("~ gp()", "one coordinate or two"),
        ("~ gp(x, k=3)", "options"),
        ("~ gp(x, cov='rbf')", "options"),
        ("~ gp(x, y, m=5000)", "Lower m"),
        ("~ y:gp(x)", "only be added"),
        ("~ gp(x) + gp(x, m=5)", "two gp"),
        ("~ gp(name)", "must be numeric"),
        ("~ gp(I(x > 0))", "4 distinct places"),
    ],
)
def test_bad_terms_are_named(formula, message):
    with pytest.raises(cl.InputError, match=message):
        process(formula, survey().assign(name="a"))


@pytest.mark.parametrize(
    "name", [name for name, (own, _) in EXAMPLES.items() if name in own.examples]
)
def test_every_family_takes_a_process(name):
    family, example = EXAMPLES[name]
    table = family.model.simulate(30, seed=0, **example.simulator).table
    table["east"] = pd.factorize(table["site"])[0] ** 1.1
    part = next(iter(family.model(table, site="site", **example.model).parts))
    model = family.model(table, site="site", **{**example.model, part: "~ gp(east, m=6)"})
    rng = np.random.default_rng(0)
    theta = model.starting_theta() + rng.uniform(0.05, 0.1, model.parameters.size)
    step = 1e-6 * rng.normal(size=len(theta))
    up, down = (model.log_likelihood(theta + sign * step)[0] for sign in (1, -1))
    gradient = model.log_likelihood(theta)[1]
    assert gradient[model.parameters.processes[0].where].all()
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-4)
    assert len(model.latent(theta[None], rng).draws) == 1
    with pytest.raises(cl.InputError, match="Fit by NUTS"):
        model.fit_ml()


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_a_process_over_years_is_a_smooth_trend():
    rng, years = np.random.default_rng(1), np.arange(2000, 2020)
    truth = expit(1.5 * np.sin((years - 2000) / 3))
    site, year, _ = np.indices((60, 20, 3)).reshape(3, -1)
    seen = rng.binomial(rng.binomial(1, truth, (60, 20))[site, year], 0.6)
    table = pd.DataFrame({"site": site, "year": years[year], "count": seen})
    model = cl.Occupancy(table, **COLUMNS, season="year", occupancy="~ gp(year)")
    fit = model.fit(1, chains=1, draws=300, tune=300)
    assert np.abs(fit.predict("occupancy", {"year": years})["estimate"] - truth).mean() < 0.06
    assert np.ptp(fit.plot_effect("occupancy", "year").lines[0].get_ydata()) > 0.4


def test_a_map_draws_each_cell_and_exports_it(fit, tmp_path):
    cells, path = grid().iloc[7:], tmp_path / "map.csv"
    figure = fit.plot_map("abundance", cells, export=path)
    table = pd.read_csv(path)
    assert list(table) == ["x", "y", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(table["se"], fit.predict("abundance", cells)["se"])
    image = figure.axes[0].collections[0].get_array()
    assert image.mask.sum() == 7
    np.testing.assert_allclose(image.T.compressed(), table["estimate"])
    with pytest.raises(cl.InputError, match="exists"):
        fit.plot_map("abundance", cells, export=path)
    with pytest.raises(cl.InputError, match="one row for each place"):
        fit.plot_map("abundance", survey())
    dots = fit.plot_map("abundance", survey().drop_duplicates("x")).axes[0].collections[0]
    assert len(dots.get_offsets()) == 149


def test_the_check_in_space_finds_a_pattern_until_it_is_modelled(fit):
    table = survey()
    plain = cl.NMixture(table, **COLUMNS).fit_ml()
    found = plain.check_space(table, breaks=[0, 500, 1000], draws=50)
    sites = table.groupby("site").mean()
    z = (sites["count"] - sites["count"].mean()).to_numpy()
    near = (cdist(sites[["x", "y"]], sites[["x", "y"]]) <= 500) & ~np.eye(150, dtype=bool)
    assert found["observed"][0] == pytest.approx(150 / near.sum() * (z @ near @ z) / (z @ z))
    assert found["pairs"][0] == near.sum() / 2
    assert (found["observed"] > found["upper"]).all()
    assert fit.check_space(table, draws=200)["p_value"].min() > 0.01
    with pytest.raises(cl.InputError, match="no coordinates for site '0'"):
        fit.check_space(table.iloc[3:])


def test_blocks_are_held_out_whole():
    table = survey()
    blocks = cl.spatial_blocks(table, site="site", size=2000)
    assert blocks.nunique() == 6
    assert (table.groupby(table["site"].map(blocks))[["x", "y"]].agg(np.ptp) < 2000).all(axis=None)
    score = cl.kfold(cl.NMixture(table, **COLUMNS).fit_ml(), 3, group=blocks)
    assert (score.by_site["fold"].groupby(blocks).nunique() == 1).all()


def test_spatial_capture_takes_a_process_on_density():
    traps = pd.DataFrame({"detector": range(25)})
    traps["y"], traps["x"] = 200 * np.array(np.divmod(traps["detector"], 5))
    table, _ = cl.SpatialCapture.simulate(traps, buffer=400, density=0.5, scale=150, seed=1)
    model = cl.SpatialCapture(table, traps, buffer=400, density="~ gp(x, y, m=4)")
    rng = np.random.default_rng(0)
    theta = model.starting_theta() + rng.uniform(0.05, 0.1, model.parameters.size)
    step = 1e-6 * rng.normal(size=len(theta))
    up, down = (model.log_likelihood(theta + sign * step)[0] for sign in (1, -1))
    assert model.log_likelihood(theta)[1] @ step == pytest.approx((up - down) / 2, rel=1e-4)
    assert np.ptp(model.parameters.predictors(theta)["density"]) > 0.01

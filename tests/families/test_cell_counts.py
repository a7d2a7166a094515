"""Removal, double observers and distance sampling: against unmarked, and on awkward surveys."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import caperlib as cl
from caperlib.cli import main
from caperlib.families.distance.curves import half_normal, hazard_rate

REFERENCE = Path(__file__).with_name("reference")
DISTANCE = "distance --density forest --scale shrub --breaks "
COMMANDS = {
    "removal": "removal --abundance forest --detection wind",
    "double_observer": "double-observer --abundance forest --detection observer+wind",
    "distance_line": DISTANCE + "0,10,20,30,50 --transect line --length length",
    "distance_point": DISTANCE + "0,25,50,75,100 --transect point",
    "distance_hazard": DISTANCE + "0,20,40,60,80,120 --transect point --curve hazard-rate",
}
COLUMNS = {"site": "site", "response": "count"}
POINTS = {"breaks": [0, 25, 50, 75, 100], "transect": "point"}


def run(command, file, *more):
    family, *options = f"{command} --site site --response y --method ml --json".split()
    with pytest.raises(SystemExit) as ended:
        main(["fit", family, str(file), *options, *map(str, more)])
    return ended.value.code


def assert_agrees(coefficients, loglik, expected):
    assert loglik == pytest.approx(expected["estimate"].iloc[-1], abs=2e-4)
    np.testing.assert_allclose(coefficients["estimate"], expected["estimate"][:-1], atol=2e-4)
    np.testing.assert_allclose(coefficients["se"], expected["se"][:-1], rtol=0.002)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_gives_the_reference_fit(name, capsys):
    assert run(COMMANDS[name], REFERENCE / f"{name}.csv") == 0
    result = json.loads(capsys.readouterr().out)
    expected = pd.read_csv(REFERENCE / "estimates.csv").query(f"file == '{name}.csv'")
    assert_agrees(pd.DataFrame(result["coefficients"]), result["loglik"], expected)
    assert result["warnings"] == []


def real_fit(model):
    return pd.read_csv(REFERENCE / "estimates_real.csv").query(f"model == '{model}'")


@pytest.mark.parametrize(
    ("name", "formula"), [("removal", "~ scale(ufc) + scale(trba)"), ("removal_constant", "~ 1")]
)
def test_ovenbirds(dataset, name, formula):
    fit = cl.Removal(dataset("ovenbird"), **COLUMNS, abundance=formula).fit_ml()
    assert_agrees(fit.coefficients, fit.loglik, real_fit(f"ovenbird_{name}"))


def test_scrub_jays_and_their_island_in_feet_and_metres(dataset):
    points, island = dataset("scrubjay").values()
    for name, scale in {"constant": "~ 1", "chaparral": "~ scale(chaparral)"}.items():
        fit = cl.Distance(
            points, **COLUMNS, breaks=[0, 100, 200, 300], transect="point", scale=scale,
            density="~ scale(chaparral) + scale(elevation)",
        ).fit_ml()  # fmt: skip
        assert_agrees(fit.coefficients, fit.loglik, real_fit(f"issj_sigma_{name}"))
    with pytest.warns(cl.CaperlibWarning, match="'elevation' lies far outside"):
        wrong = fit.predict("density", island)
    right = fit.predict("density", island.assign(elevation=0.3048 * island["elevation"]))
    totals = [9 * table["estimate"].sum() for table in (wrong, right)]
    assert totals == pytest.approx([931.6, 2135.4], abs=0.1)


@pytest.mark.parametrize(
    ("name", "change", "cell", "message"),
    [
        ("distance_point", ("25,50", "50,25"), None, "breaks must increase"),
        ("distance_point", ("25,50", "25,fifty"), None, "three or more finite numbers"),
        ("distance_point", ("0,25", "25"), None, "4 counts for a site, but the 4 breaks make 3"),
        ("distance_point", ("--transect point", ""), None, "needs --transect"),
        ("distance_point", ("point", "line"), None, "Lines need their length"),
        ("distance_line", ("line", "point"), None, "A point has no length"),
        ("distance_line", None, ("length", 0), "site 's003' has the length"),
        ("distance_line", None, ("length", None), "'length' is blank"),
        ("distance_point", None, ("y.2", -1), "-1"),
        ("removal", None, ("y.1", None), "no usable count for pass 1"),
        ("removal", ("removal", "double-observer"), None, "double observers give 3 counts"),
        ("double_observer", ("forest", "observer"), None, "Abundance cannot depend on"),
    ],
)
def test_bad_input_gets_one_message(name, change, cell, message, tmp_path, capsys):
    table = pd.read_csv(REFERENCE / f"{name}.csv")
    if cell:
        table[cell[0]] = table[cell[0]].mask(table.index == 2, cell[1])
    table.to_csv(tmp_path / "survey.csv", index=False)
    assert run(COMMANDS[name].replace(*change or ("", "")), tmp_path / "survey.csv") == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.out == ""


def test_a_class_that_is_absent_or_doubled_is_refused_and_a_blank_one_is_unknown():
    table = cl.Distance.simulate(30, seed=1).table
    with pytest.raises(cl.InputError, match="lacks a row for some distance class"):
        cl.Distance(table.drop(5), **COLUMNS, **POINTS)
    with pytest.raises(cl.InputError, match="two counts for distance class 2"):
        cl.Distance(pd.concat([table, table.loc[[5]]]), **COLUMNS, **POINTS)
    whole = cl.Distance(table, **COLUMNS, **POINTS)
    blank = cl.Distance(table.assign(count=table["count"].drop(5)), **COLUMNS, **POINTS)
    theta = np.array([0.5, 4.0])
    mean = whole.expected_response(whole.parameters.predictors(theta))[5]
    lost = whole.log_likelihood(theta)[0] - blank.log_likelihood(theta)[0]
    assert lost == pytest.approx(stats.poisson.logpmf(table["count"][5], mean))
    assert "taken as unknown" in blank.concerns(theta[None])[0]


@pytest.mark.parametrize("family", [cl.Removal, cl.DoubleObserver, cl.Distance])
def test_rows_may_come_in_any_order_under_any_name(family):
    table, design = family.simulate(40, seed=1).table, POINTS if family is cl.Distance else {}
    mixed = table.sample(frac=1, random_state=1).rename(columns={"visit": "band"})
    fit = family(mixed, **COLUMNS, **design, cell="band").fit_ml()
    assert fit.loglik == family(table, **COLUMNS, **design).fit_ml().loglik
    assert len(fit.check(draws=3).summary()) == 4
    with pytest.raises(cl.InputError, match="Name the column that numbers"):
        family(mixed, **COLUMNS, **design)


def test_a_covariate_called_visit_is_not_replaced_by_the_number_of_the_pass():
    table = cl.Removal.simulate(20, seed=1).table.eval("sweep = visit")
    options = {"cell": "sweep", "detection": "~ visit"}
    cl.Removal(table, **COLUMNS, **options)
    with pytest.raises(cl.InputError, match="another column 'visit'"):
        cl.Removal(table.assign(visit=table["site"] % 3), **COLUMNS, **options)


def test_a_site_with_no_effort_is_predicted_from_its_area():
    design = {"breaks": [0, 20, 40, 80], "transect": "line"}
    table = cl.Distance.simulate(200, length=np.linspace(1000, 100, 200), **design, seed=1).table
    table["hours"] = (table["site"] > 1).astype(int)
    table["count"] *= table["hours"]
    fit = cl.Distance(table, **COLUMNS, **design, length="length", effort="hours").fit_ml()
    hectares, density = 2 * 80 * 1000 / 1e4, fit.predict("density")["estimate"][0]
    assert fit.latent(300).summary()["estimate"][0] == pytest.approx(hectares * density, rel=0.05)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("k", [None, 0.5, 2.0, 7.0, 60.0])
def test_integrals_of_the_curves_and_their_slopes(m, k):
    def ours(near, far, log_scale, step=0.0):
        if k is None:
            return half_normal(near, far, m, log_scale)
        return hazard_rate(near, far, m, log_scale, k * np.exp(step))

    for sigma, (near, far) in itertools.product([3.0, 40.0, 5e3], [(0.0, 50.0), (30.0, 90.0)]):

        def curve(x, sigma=sigma):
            with np.errstate(over="ignore"):
                z = np.float64(x / sigma)
                return m * x ** (m - 1) * (-np.expm1(-(z**-k)) if k else np.exp(-(z**2) / 2))

        bends = [x for x in sigma * np.array([0.9, 1, 1.2, 3]) if near < x < far]
        exact = integrate.quad(curve, near, far, points=bends, epsabs=0, epsrel=1e-10)[0]
        value, *slopes = ours(near, far, at := np.log(sigma))
        assert value == pytest.approx(np.log(exact), abs=1e-7)
        for slope, (a, b) in zip(slopes, 1e-5 * np.eye(2), strict=False):
            rise = ours(near, far, at + a, b)[0] - ours(near, far, at - a, -b)[0]
            assert slope == pytest.approx(rise / 2e-5, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("shape", [None, 4.0])
@pytest.mark.parametrize(("reach", "density"), [(2, 2e4), (100, 300), (6000, 1e-3)])
def test_snails_and_whales_are_fitted_alike(reach, density, shape):
    design = {"breaks": np.linspace(0, reach, 7), "transect": "point"}
    table, _ = cl.Distance.simulate(
        80, density=density, scale=reach / 3, shape=shape, wind_effect=0.3, seed=1, **design
    )
    curve, table["wind"] = "hazard-rate" if shape else "half-normal", 1000 * table["wind"]
    fit = cl.Distance(table, **COLUMNS, **design, scale="~ wind", curve=curve).fit_ml()
    truth = [np.log(density), np.log(reach / 3), 3e-4, np.log(4)][: len(fit.estimate)]
    assert np.abs((fit.estimate - truth) / fit.coefficients["se"]).max() < 3.5
    assert fit.warnings == []


def test_a_curve_that_falls_within_the_nearest_class_is_questioned():
    table = cl.Distance.simulate(300, density=100, scale=8, seed=1).table
    # The mean of the true curve over the first 25 m is 20%.
    with pytest.warns(cl.CaperlibWarning, match=r"no shoulder: it has only (19|20|21|22)%"):
        cl.Distance(table, **COLUMNS, **POINTS).fit_ml()


def test_lines_in_kilometres_are_questioned():
    design = {"breaks": [0, 20, 40, 80], "transect": "line"}
    table = cl.Distance.simulate(30, **design, seed=1).table.eval("km = length / 1000")
    with pytest.warns(cl.CaperlibWarning, match="in kilometres"):
        cl.Distance(table, **COLUMNS, **design, length="km").fit_ml()


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
@pytest.mark.parametrize(
    ("family", "counts", "design"),
    [
        (cl.Removal, [2, 2, 3], {}),
        (cl.DoubleObserver, [2, 3, 0], {}),
        (cl.Distance, [3, 0, 0, 0], POINTS),
    ],
)
def test_counts_that_cannot_measure_detection_say_so(family, counts, design):
    wide = pd.DataFrame([counts] * 20, columns=[f"count.{j + 1}" for j in range(len(counts))])
    fit = family(cl.wide_to_long(wide, response="count"), **COLUMNS, **design).fit_ml()
    assert any("do not bound abundance" in message for message in fit.warnings)


def test_each_observer_may_have_a_covariate_of_their_own(tmp_path, capsys):
    table = pd.read_csv(REFERENCE / "double_observer.csv")
    table.assign(**{"second.1": 0, "second.2": 1}).to_csv(tmp_path / "pairs.csv", index=False)
    command = COMMANDS["double_observer"].replace("observer+", "second+")
    assert run(command, tmp_path / "pairs.csv", "--out", tmp_path / "out") == 0
    result = json.loads(capsys.readouterr().out)
    expected = pd.read_csv(REFERENCE / "estimates.csv").query("model == 'double_observer'")
    assert_agrees(pd.DataFrame(result["coefficients"]), result["loglik"], expected)
    assert cl.load_fit(tmp_path / "out" / "fit.nc").loglik == result["loglik"]
    saved = pd.read_csv(tmp_path / "out" / "predictions.csv").query("part == 'detection'")
    assert (saved["second"] == (saved["observer"] == "B")).all() and len(saved) == 2 * len(table)


def test_the_long_layout_of_a_distribution_names_its_cells():
    y, order = np.array([[3, 1, 2], [0, 4, 1]]), np.array([4, 0, 5, 2, 1, 3])
    site, cell = np.divmod(order, 3)
    given = {"mu": np.array([4.0, 7.0]), "p": np.array([0.3, 0.6])}
    wide = pm.logp(cl.distributions.DoubleObserver.dist(**given), y)
    long = cl.distributions.DoubleObserver.dist(**given, site=site, cell=cell)
    gap = (wide - pm.logp(long, y.ravel()[order])).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(gap, 0, atol=1e-12)
    with pm.Model(), pytest.raises(cl.InputError, match="3 counts"):
        cl.distributions.DoubleObserver("y", **given, observed=y[:, :2])

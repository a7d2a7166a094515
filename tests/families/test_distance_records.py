"""Distance records, with a row for each group: against R's Distance, and on awkward files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

import caperlib as cl
from caperlib.resources import PACKAGE

REFERENCE = Path(__file__).parents[1] / "results" / "workflow"
EXPECTED = pd.read_csv(REFERENCE / "estimates.csv").query("file == 'lines.csv'")
EXPECTED = EXPECTED.set_index(["call", "quantity"])
STRATA = pd.DataFrame({"Region.Label": ["North", "South"], "hectares": [12_000, 31_000]})
LINES = {
    "site": "Sample.Label",
    "distance": "distance",
    "size": "size",
    "breaks": range(0, 121, 20),
    "transect": "line",
    "length": "Effort",
    "length_unit": "km",
    "density": "~ Region.Label",
}


@pytest.fixture
def records():
    return cl.read_table(REFERENCE / "lines.csv")


def model_of(records, **changes):
    return cl.Distance(records, **LINES | changes)


CURVES = pytest.mark.parametrize(("call", "curve"), [("hn", "half-normal"), ("hr", "hazard-rate")])


@CURVES
@pytest.mark.parametrize("counted", ["clusters", "individuals"])
def test_totals_by_stratum_are_those_of_the_reference(records, call, curve, counted):
    fit = model_of(records, curve=curve).fit_ml(errors="robust")
    total = fit.total(STRATA, "Region.Label", area="hectares", groups=counted == "clusters")
    expected = EXPECTED.loc[call].loc[[f"{counted} {x}" for x in ("North", "South", "Total")]]
    np.testing.assert_allclose(total["estimate"], expected["estimate"], rtol=0.01)
    np.testing.assert_allclose(total["se"], expected["se"], rtol=0.15)


def test_the_job_in_the_manual_takes_fifteen_lines(tmp_path, monkeypatch):
    page = (PACKAGE.parent / "docs" / "results.md").read_text(encoding="utf-8")
    code, names = re.search(r"## Line transects.*?```python\n(.*?)```", page, re.S)[1], {}
    assert len(code.splitlines()) <= 15
    shutil.copy(REFERENCE / "lines.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(code, names)
    assert names["fit"].model.curve == "hazard-rate"
    expected = EXPECTED.loc[("hr", "individuals Total"), "estimate"]
    assert names["animals"]["estimate"].iloc[-1] == pytest.approx(expected, rel=0.01)
    assert f"{names['animals']['estimate'].iloc[-1]:,.0f}" in (tmp_path / "lines.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_intervals_of_animals_cover_with_clumped_lines_and_varied_groups():
    rng, covered = np.random.default_rng(1), []
    density, mean_size, lines, hectares = 0.15, 4, 40, 2 * 120 * 3000 / 10_000
    for _ in range(300):
        line = np.arange(lines).repeat(rng.poisson(density * hectares * rng.gamma(3, 1 / 3, lines)))
        x = rng.uniform(0, 120, len(line))
        groups = pd.DataFrame({"line": line, "x": x, "n": rng.geometric(1 / mean_size, len(x))})
        seen = groups[rng.random(len(x)) < np.exp(-((x / 55) ** 2) / 2)]
        table = pd.DataFrame({"line": range(lines), "metres": 3000}).merge(seen, how="left")
        design = {"breaks": LINES["breaks"], "transect": "line", "length": "metres"}
        fit = cl.Distance(table, site="line", distance="x", size="n", **design).fit_ml()
        totals = [own.total({"ha": 1}, area="ha") for own in (fit, fit.with_errors("robust"))]
        covered.append([t["lower"][0] < density * mean_size < t["upper"][0] for t in totals])
    poisson, robust = np.mean(covered, axis=0)
    print(f"Covered: Poisson errors {poisson:.1%}, robust errors {robust:.1%}")
    assert poisson < robust == pytest.approx(0.95, abs=0.035)


def test_the_error_of_animals_includes_that_of_the_mean_size(records):
    fit = model_of(records).fit_ml()
    groups, animals = (
        fit.total(STRATA, "Region.Label", area="hectares", groups=own)[:2] for own in (True, False)
    )
    sizes = records.query("distance <= 120").groupby("Region.Label")["size"]
    expected = np.hypot(groups["se"] / groups["estimate"], (sizes.sem() / sizes.mean()).to_numpy())
    np.testing.assert_allclose(animals["se"] / animals["estimate"], expected, rtol=1e-4)


@CURVES
def test_mean_detection_is_that_of_the_reference(records, call, curve):
    fit = model_of(records, curve=curve).fit_ml()
    expected = EXPECTED.loc[(call, "detection"), "estimate"]
    assert fit.model.mean_detection(fit.point) == pytest.approx(expected, rel=1e-3)
    assert f"{expected:.3f}" in repr(fit)
    assert fit.warnings == []


def test_records_give_the_fit_of_counts_made_by_hand(records):
    classes = pd.cut(records["distance"], range(0, 121, 20), include_lowest=True)
    counts = records.groupby(["Sample.Label", classes], observed=False).size().rename("n")
    lines = records.groupby("Sample.Label")[["Region.Label", "Effort"]].first()
    counts = counts.reset_index().join(lines, on="Sample.Label")
    counts["visit"] = counts.pop("distance").cat.codes + 1
    by_hand = model_of(counts, distance=None, size=None, response="n").fit_ml()
    shuffled = model_of(records.sample(frac=1, random_state=1)).fit_ml()
    assert shuffled.loglik == pytest.approx(by_hand.loglik)
    assert len(shuffled.model.sites) == records["Sample.Label"].nunique()


def test_a_class_holds_its_upper_break_and_the_rest_is_said_to_be_cut():
    seen = pd.DataFrame({"point": [*"aaaaab", "c"], "r": [4, 5, 10, 10.01, 20, 21, None]})
    model = cl.Distance(seen, site="point", distance="r", breaks=[5, 10, 20], transect="point")
    assert model.observed.tolist() == [2, 2, 0, 0, 0, 0]
    assert (
        model.as_read["truncation"] == "left out 1 of 6 animals beyond 20 m, and 1 nearer than 5 m"
    )
    assert "none in 2 of 3" in model.as_read["response"]


def test_other_units_give_the_same_fit(records):
    fit = model_of(records).fit_ml()
    other = records.assign(distance=records["distance"] / 1000, Effort=records["Effort"] / 1.852)
    units = {"distance_unit": "km", "length_unit": "nmi", "breaks": np.arange(7) / 50}
    converted = model_of(other, **units).fit_ml()
    np.testing.assert_allclose(converted.estimate, fit.estimate, atol=1e-5)
    assert "distances in km" in converted.model.as_read["units"]
    metres = records.assign(metres=1000 * records["Effort"])
    assert model_of(metres, length="metres", length_unit=None).fit_ml().warnings == []


def test_each_stratum_has_its_own_mean_size_and_a_small_one_takes_that_of_all(records):
    cells = pd.DataFrame({"Region.Label": ["South", "North", "Unsurveyed", "South"]})
    mean, errors = model_of(records).group_size(cells)
    sizes = records.query("distance <= 120").groupby("Region.Label")["size"]
    south, north = sizes.mean()[["South", "North"]]
    np.testing.assert_allclose(mean, [south, north, sizes.obj.mean(), south])
    covariance = errors.T @ errors
    np.testing.assert_allclose(np.diag(covariance)[:2], sizes.sem()[["South", "North"]] ** 2)
    assert (covariance[0, 1], covariance[0, 3]) == (0, covariance[0, 0])
    assert np.ptp(model_of(records, density="~ 1").group_size(cells)[0]) == 0
    assert model_of(records.drop(columns="size"), size=None).group_size(cells) is None


def test_a_saved_fit_keeps_the_records_and_a_simulation_has_their_form(records, tmp_path):
    fit = model_of(records).fit_ml()
    fit.save(tmp_path / "fit.nc")
    loaded = cl.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.model.records.table, records)
    assert loaded.model.as_read == {k: v for k, v in fit.model.as_read.items() if k != "file"}
    np.testing.assert_array_equal(
        loaded.model.group_size(STRATA)[0], fit.model.group_size(STRATA)[0]
    )
    again = model_of(loaded.simulate(seed=1))
    np.testing.assert_array_equal(again.observed, fit.replicates(1, seed=1)[0])
    as_counts = cl.Distance(**fit.model.with_response(fit.model.observed).arguments())
    assert as_counts.fit_ml().loglik == pytest.approx(fit.loglik)


def test_each_season_of_a_line_is_counted_apart(records):
    twice = pd.concat([records.assign(visit=1), records.assign(visit=2)], ignore_index=True)
    fit = model_of(twice, season="visit").fit_ml()
    np.testing.assert_allclose(fit.estimate, model_of(records).fit_ml().estimate, atol=1e-5)
    assert model_of(fit.simulate(seed=1), season="visit").observed.shape == fit.model.observed.shape
    assert "surveyed several times" in model_of(twice).survey.notes[0]


def test_labels_that_look_like_numbers_stay_labels(records):
    line = records["Sample.Label"].str[1:].replace("01", "1a")
    model = model_of(records.assign(line=line), site="line", density="~ (1 | line)")
    assert "1a" in model.parts["density"].random["line"].levels


def edited(column, value, row=1):
    def edit(records):
        records[column] = records[column].astype(object if isinstance(value, str) else float)
        records.loc[row, column] = value
        return records

    return edit


@pytest.mark.parametrize(
    ("edit", "changes", "words"),
    [
        (edited("distance", -3), {}, "row 1, 'distance' is negative"),
        (edited("distance", "far"), {}, "'far' in row 1"),
        (edited("distance", np.nan), {}, "has a size but no distance"),
        (edited("size", np.nan), {}, "has no size"),
        (edited("size", 0), {}, "'size' is under 1"),
        (edited("Effort", 9), {}, "'Effort' differs within Sample.Label 'L01': '1.2', '9'"),
        (edited("Region.Label", "South"), {}, "give each its own label"),
        (lambda r: r.assign(**{"Sample.Label": r["Sample.Label"].shift()}), {}, "is blank"),
        (lambda r: r.assign(distance="0-20"), {}, "middle of each class"),
        (lambda r: r.add_suffix(" (km)")[["Effort (km)"]].join(r),
         {"length": "Effort (km)", "length_unit": None}, 'length_unit="km"'),
        (None, {"scale": "~ size"}, "belongs to a group"),
        (None, {"response": "size"}, "either distance="),
        (None, {"size": "distance"}, "different columns"),
        (None, {"length_unit": "furlong"}, "A unit is one of"),
        (None, {"breaks": [500, 600, 700]}, "No distance"),
        (None, {"distance": None, "response": "size"}, "apply to records"),
    ],
)  # fmt: skip
def test_a_fault_in_the_records_is_named(records, edit, changes, words):
    with pytest.raises(cl.InputError, match=words):
        model_of(edit(records) if edit else records, **changes)


AS_POINTS = {"transect": "point", "length": None, "length_unit": None}


def renumbered(records):
    number = records["Sample.Label"].str[1:].astype(int) % 10
    return records.assign(**{"Sample.Label": number, "Effort": 2})


@pytest.mark.parametrize(
    ("edit", "changes", "words"),
    [
        (None, {"length_unit": None}, "'Effort' was read as metres"),
        (None, {"size": None}, 'give size="size"'),
        (None, {"breaks": [0, 1, 2, 3]}, "same unit"),
        (lambda r: r.assign(distance=r["distance"] / 1000), {}, "same unit"),
        (lambda r: r.assign(distance=r["distance"].round(-1)), {}, "exactly on a break"),
        (lambda r: r.assign(size=r["size"] + r["distance"] // 30), {}, "further away are larger"),
        (lambda r: r.assign(species=np.resize(["fox", "hare"], len(r))), {}, "one species"),
        (lambda r: r.dropna().groupby("Sample.Label").head(1), {}, "Every site has a group"),
        (lambda r: pd.concat([r, r[:1].assign(distance=np.nan, size=np.nan)]), {}, "other groups"),
        (edited("size", np.nan), {"missing": "drop"}, "left out of the mean size"),
        (renumbered, {"density": "~ 1"}, "numbers its own sites"),
        (None, AS_POINTS, "sums over several visits, as 'Effort' suggests"),
    ],
)
def test_a_doubt_about_the_records_is_a_warning(records, edit, changes, words):
    model = model_of(edit(records) if edit else records, **changes)
    assert words in " ".join(model.survey.notes)


MONAUGHTY = {
    "site": "line",
    "distance": "distance",
    "size": "size",
    "breaks": [0, *np.arange(7.5, 70, 10), 80],
    "transect": "line",
    "length": "length",
}


def test_monaughty_in_kilometres_is_questioned_if_no_unit_is_given(dataset):
    assert "1,000 times" in cl.Distance(dataset("monaughty"), **MONAUGHTY).survey.notes[0]


def test_monaughty_has_the_published_detection_and_total(dataset):
    fit = cl.Distance(dataset("monaughty"), **MONAUGHTY, length_unit="km").fit_ml()
    assert fit.model.mean_detection(fit.point) == pytest.approx(0.6436, abs=1e-4)
    total = fit.total({"hectares": 1472}, area="hectares").iloc[-1]
    assert total["estimate"] == pytest.approx(66.70, abs=0.01)
    assert fit.warnings == []


def test_monaughtys_error_differs_from_the_published_one_by_two_conventions(dataset):
    """For one line, R's Distance takes the estimated total as Poisson, and not the count; and it
    takes the information from the squared scores, and not from the curvature."""
    fit = cl.Distance(dataset("monaughty"), **MONAUGHTY, length_unit="km").fit_ml()
    step, counts = 1e-4, fit.model.observed
    scale = np.exp(fit.estimate[1] + np.array([[-step], [0], [step]]))
    within = scale * erf(np.array(MONAUGHTY["breaks"]) / scale / np.sqrt(2))
    below, at, above = np.log(np.diff(within) / within[:, -1:])
    slope = np.log(within[2, -1] / within[0, -1]) / (2 * step)
    curvature = -counts @ (below - 2 * at + above) / step**2
    scores = counts @ ((above - below) / (2 * step)) ** 2
    total, se = fit.total({"hectares": 1472}, area="hectares").iloc[-1][["estimate", "se"]]
    assert se == pytest.approx(total * np.sqrt(slope**2 / curvature + 1 / counts.sum()), rel=1e-3)
    assert total * np.sqrt(slope**2 / scores + 1 / total) == pytest.approx(10.16, abs=0.01)

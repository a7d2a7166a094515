"""An index and a change, against what follows by hand from the coefficients, and the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import caperlib as cl

COLUMNS = {"site": "site", "response": "count", "season": "year"}
SHORT = {"draws": 150, "tune": 150, "chains": 1}
LINES = {"breaks": [0, 20, 40, 70], "transect": "line"}


def counts(index=(1, 0.9, 0.6), sites=60, years=(2004, 2005, 2008), size=None, sd=0.0, seed=1):
    """``size`` clumps the animals anew in each year; ``sd`` makes sites differ for good."""
    rng = np.random.default_rng(seed)
    mean = 6 * np.exp(rng.normal(0, sd, (sites, 1))) * np.array(index)
    animals = rng.poisson(mean * (rng.gamma(size, 1 / size, mean.shape) if size else 1))
    site, at, _ = np.indices((*mean.shape, 3)).reshape(3, -1)
    seen = rng.binomial(animals[site, at], 0.6)
    return pd.DataFrame({"site": site, "year": np.array(years)[at], "count": seen})


def model(table=None, abundance="~ C(year)", **options):
    table = counts() if table is None else table
    return cl.NMixture(table, **COLUMNS, abundance=abundance, **options)


@pytest.fixture(scope="module")
def fit():
    return model().fit_ml()


@pytest.mark.filterwarnings("error::caperlib.CaperlibWarning")
@pytest.mark.parametrize("errors", [{}, {"c_hat": 2.5}, {"errors": "robust"}])
def test_a_free_index_is_the_exponential_of_its_coefficients(fit, errors):
    fit = fit.with_errors(**errors)
    columns, trend = ["estimate", "lower", "upper"], fit.trend()
    expected = np.exp(fit.summary()[columns].iloc[1:3].to_numpy())
    assert list(trend) == ["year", "estimate", "se", "lower", "upper"]
    assert trend.iloc[0].tolist() == [2004, 1, 0, 1, 1]
    np.testing.assert_allclose(trend[columns][1:], expected, rtol=1e-6)
    change = fit.change(2004, 2008, threshold=30)
    assert change["change"].tolist() == ["in all", "per year"]
    np.testing.assert_allclose(change[columns] / 100 + 1, expected[1] ** [[1], [1 / 4]], rtol=1e-6)
    # A threshold at the interval's end leaves 2.5% beyond it.
    at_end = fit.change(threshold=-change["lower"][0])["chance"]
    np.testing.assert_allclose(at_end, 0.025, rtol=1e-4)


def test_another_base_rescales_the_index(fit):
    first, other = fit.trend()["estimate"], fit.trend(base="2005")["estimate"]
    np.testing.assert_allclose(other, first / first[1])


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_a_posterior_is_summarised_draw_by_draw():
    fit = model(abundance="~ year + (1 | site) + (1 | year)").fit(1, **SHORT)
    years = fit.effects("abundance", "year").values[0]
    ratio = np.exp(4 * fit.draws("abundance", "year") + years[:, 2] - years[:, 0])
    change = fit.change(threshold=40)
    assert fit.trend()["estimate"][2] == pytest.approx(ratio.mean())
    assert change["upper"][0] == pytest.approx(100 * np.quantile(ratio - 1, 0.975))
    assert change["estimate"][1] == pytest.approx(100 * (ratio**0.25 - 1).mean())
    assert 0 < change["chance"][0] == (ratio < 0.6).mean() < 1


def test_linked_seasons_follow_their_rates():
    columns = {"site": "site", "season": "season"}
    table = cl.DynamicOccupancy.simulate(80, seed=1).table
    fit = cl.DynamicOccupancy(table, **columns, response="detected").fit_ml()
    first, gain, loss, _ = expit(fit.estimate)
    occupancy = [first]
    for _ in fit.model.survey.seasons[1:]:
        occupancy.append(occupancy[-1] * (1 - loss) + (1 - occupancy[-1]) * gain)
    np.testing.assert_allclose(fit.trend()["estimate"], np.array(occupancy) / first)
    table = cl.OpenNMixture.simulate(30, growth=0.9, seed=1).table
    fit = cl.OpenNMixture(table, **columns, response="count", dynamics="trend").fit_ml()
    rate, growth = fit.change().iloc[1], fit.summary().iloc[1]
    assert rate["change"] == "per season"
    assert rate["lower"] == pytest.approx(100 * np.expm1(growth["lower"]))


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
@pytest.mark.parametrize(
    ("family", "part", "level", "design"),
    [
        ("Occupancy", "occupancy", 0.8, {}),
        ("FalsePositive", "occupancy", 0.8, {}),
        ("RoyleNichols", "abundance", 2, {}),
        ("Removal", "abundance", 6, {}),
        ("DoubleObserver", "abundance", 6, {}),
        ("Distance", "density", 4, LINES),
    ],
)
def test_every_family_finds_a_fall_by_half(family, part, level, design):
    kind = getattr(cl, family)
    table = pd.concat(
        kind.simulate(200, **{part: level / k}, **design, seed=k).table.assign(year=2000 + k)
        for k in (1, 2)
    )
    response = "count" if "count" in table else "detected"
    options = design | {"length": "length"} if design else {}
    own = kind(table, **COLUMNS | {"response": response}, **{part: "~ C(year)"}, **options)
    for fit in (own.fit_ml(), own.fit(1, **SHORT)):
        change = fit.change(threshold=10).iloc[0]
        assert abs(change["estimate"] + 50) < 3 * change["se"] < 30 and change["chance"] > 0.99


@pytest.mark.filterwarnings("ignore:The integral")
def test_neither_missed_sites_nor_more_effort_look_like_a_change():
    table = counts(index=(1, 1, 1), sites=150, sd=1.0)
    best = table.groupby("site")["count"].transform("mean") > 6
    missed = table[~(best & (table["year"] == 2008))]
    means = missed.groupby("year")["count"].mean()
    change = model(missed, "~ C(year) + (1 | site)").fit_ml().change().iloc[0]
    assert means[2008] < 0.6 * means[2004] and abs(change["estimate"]) < 3 * change["se"] < 25

    table = counts(index=(1, 1, 2)).assign(area=lambda own: 1 + (own["year"] == 2008))
    fit = model(table, "~ C(year) + offset(log(area))").fit_ml()
    assert fit.trend()["estimate"][2] == pytest.approx(np.exp(fit.estimate[2]))


def test_a_season_without_visits_is_blank_unless_a_line_bridges_it():
    table = counts().assign(count=lambda own: own["count"].where(own["year"] != 2004))
    free = model(table).fit_ml()
    assert free.trend()["estimate"].isna().tolist() == [True, False, False]
    assert free.change()["start"][0] == 2005
    with pytest.raises(cl.InputError, match="no estimate for the year '2004'"):
        free.trend(2004)
    assert model(table, "~ year").fit_ml().trend()["estimate"].notna().all()


def test_sites_that_lack_a_covariate_in_some_season_are_left_out_of_all():
    table = counts().assign(water=lambda own: (own["site"] + own["year"]) % 7)
    fit = model(table.drop(table.query("site < 4 and year == 2005").index), "~ water").fit_ml()
    with pytest.warns(cl.CaperlibWarning, match="leaves out 4 sites that lack 'water'"):
        index = fit.trend()["estimate"]
    rest = table.query("site >= 4")
    totals = np.exp(fit.estimate[1] * rest["water"]).groupby(rest["year"]).sum().to_numpy()
    np.testing.assert_allclose(index, totals / totals[0])


@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_each_species_has_an_index():
    table = pd.concat(
        [counts(sites=20).assign(kind="falls"), counts((1, 1, 2), 20, seed=2).assign(kind="rises")]
    )
    community = model(table, "~ scale(year)", species="kind").fit(1, **SHORT)
    assert community.change()["chance"].round().tolist() == [1, 1, 0, 0]
    assert community.trend()["kind"].tolist() == ["falls"] * 3 + ["rises"] * 3
    last = community.trend()["estimate"][[2, 5]].to_numpy()
    np.testing.assert_allclose(100 * (last - 1), community.change()["estimate"][::2])
    assert len(community.plot_index().get_legend().get_texts()) == 2
    assert len(community.plot_change().get_yticks()) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("years", "rate", "span"),
    [
        (("1998/99", "1999/00", "2003/04"), "per year", 5),
        (("2020-01-15", "2020-07-15", "2022-01-15"), "per year", 731 / 365.25),
        ((1, 2, 4), "per season", 3),
    ],
)
def test_the_rate_uses_the_time_between_the_seasons(years, rate, span):
    change = model(counts(years=years)).fit_ml().change().set_index("change")["estimate"] / 100
    assert (1 + change[rate]) ** span == pytest.approx(1 + change["in all"])


def test_seasons_in_no_clear_order_must_be_named():
    fit = model(counts((1, 0.5), years=("before", "after"))).fit_ml()
    with pytest.raises(cl.InputError, match="order of the seasons"):
        fit.change()
    change = fit.change("before", "after")
    assert change["change"].tolist() == ["in all"] and change["upper"][0] < 0


def test_a_season_with_nothing_found_is_flagged():
    with pytest.warns(cl.CaperlibWarning):
        fit = model(counts(index=(1, 1, 0))).fit_ml()
    with pytest.warns(cl.CaperlibWarning, match="boundary"):
        trend, change = fit.trend(), fit.change()
    assert (trend["warning"] != "").tolist() == [False, False, True]
    assert change[["lower", "chance"]].isna().all(axis=None)


def test_what_has_no_meaning_is_refused_with_its_reason(fit):
    with pytest.raises(cl.InputError, match="flat whatever the data"):
        model(abundance="~ 1", detection="~ year").fit_ml().trend()
    with pytest.raises(cl.InputError, match="two seasons or more"):
        model(counts().query("year == 2004"), "~ 1").fit_ml().change()
    captures = cl.ClosedPopulation.simulate(seed=1).table
    columns = {"individual": "individual", "occasion": "occasion", "response": "detected"}
    closed = cl.ClosedPopulation(captures, **columns).fit_ml()
    with pytest.raises(cl.InputError, match="one population at one time"):
        closed.trend()
    with pytest.raises(cl.InputError, match="no sites and visits"):
        cl.power(closed, "detection", "Intercept", seed=1)
    for threshold in (0.3, -30, 100, "30", np.nan):
        with pytest.raises(cl.InputError, match="give 30"):
            fit.change(threshold=threshold)
    for ends in [(2008, 2004), (2004, 2004)]:
        with pytest.raises(cl.InputError, match="before end"):
            fit.change(*ends)
    with pytest.raises(cl.InputError, match="Choose from '2004', '2005', '2008'"):
        fit.change(2004, 2013)


def test_the_plots_show_the_tables_and_no_legend_covers_data(fit):
    index = fit.plot_index(2005)
    np.testing.assert_allclose(index.lines[-1].get_ydata(), fit.trend(2005)["estimate"])
    assert "base 2005" in index.get_ylabel()
    change = fit.plot_change(threshold=40)
    beyond = sum(
        bar.get_height() * bar.get_width() for bar in change.patches if bar.get_x() < -40.01
    )
    assert beyond == pytest.approx(fit.change(threshold=40)["chance"][0], abs=0.005)
    for ax in (change, fit.plot_trend()):
        ax.figure.canvas.draw()
        assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1 - 1
    plt.close("all")


def occupied(seed):
    rng, (site, at, _) = np.random.default_rng(seed), np.indices((100, 3, 3)).reshape(3, -1)
    state = rng.random((100, 3)) < 0.7 * np.array([1, 0.9, 0.6])
    seen = rng.binomial(1, 0.5 * state[site, at])
    return pd.DataFrame({"site": site, "year": 2004 + at, "count": seen})


def some_missed(seed):
    table = counts(sd=0.8, seed=seed)
    kept = np.random.default_rng([seed, 1]).random(len(table) // 3) > 0.25
    return table[kept.repeat(3)]


def covers(case, seed):
    """Whether each kind of interval holds the true change, a fall of 40%."""
    if case["data"] == "occupancy":
        fits = {"model": cl.Occupancy(occupied(seed), **COLUMNS, occupancy="~ C(year)").fit_ml()}
    elif case["data"] == "sites differ":
        fits = {"model": model(some_missed(seed)).fit_ml()}
        fits["robust"] = fits["model"].with_errors("robust")
        fits["site effects"] = model(some_missed(seed), "~ C(year) + (1 | site)").fit_ml()
    elif case["data"] == "sites and years differ":
        index = np.exp(np.random.default_rng([seed, 1]).normal(0, 0.2, 6)) * 0.95 ** np.arange(6)
        table = counts(index, 25, range(2004, 2010), sd=0.8, seed=seed)
        fit = model(table, "~ year + (1 | site) + (1 | year)").fit(seed, draws=500, chains=1)
        lower, upper = fit.change()[["lower", "upper"]].iloc[0]
        return {"NUTS": bool(lower < 100 * (index[-1] / index[0] - 1) < upper)}
    else:
        table = counts(size=1.0 if case["data"] == "clumped" else None, seed=seed)
        fits = {"model": model(table).fit_ml()}
        fits["robust"] = fits["model"].with_errors("robust")
        if case.get("all models"):
            fits["negbin"] = model(table, mixture="negbin").fit_ml()
    changes = {name: fit.change().iloc[0] for name, fit in fits.items()}
    return {name: bool(own["lower"] < -40 < own["upper"]) for name, own in changes.items()}


@pytest.mark.parametrize(
    ("case", "replicates"),
    [
        ({"data": "clumped"}, 40),
        pytest.param({"data": "Poisson"}, 400, marks=pytest.mark.long),
        pytest.param({"data": "clumped", "all models": True}, 400, marks=pytest.mark.long),
        pytest.param({"data": "occupancy"}, 400, marks=pytest.mark.long),
        pytest.param({"data": "sites differ"}, 200, marks=pytest.mark.long),
        pytest.param({"data": "sites and years differ"}, 100, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_intervals_of_a_change_cover(case, replicates):
    study = cl.studies.run(covers, [case], replicates=replicates, seed=1, quiet=True)
    shares = study.table.loc[:, "cpu_seconds":].iloc[:, 1:].mean()
    print(case, shares.round(3).to_dict())
    assert study.problems.empty
    low, high = np.array(stats.binom.interval(0.998, replicates, 0.95)) / replicates
    if case["data"] in ("clumped", "sites differ"):  # the Poisson's own errors are too small
        assert shares.pop("model") < low
    assert shares.between(low, high).all()


def test_the_trend_of_a_removal_survey_shows_all_the_animals_that_were_caught():
    years = [cl.Removal.simulate(30, seed=year).table.assign(year=year) for year in (2020, 2021)]
    model = cl.Removal(pd.concat(years), site="site", response="count", season="year")
    counted = model.fit_ml().plot_trend().lines[-1]
    assert counted.get_label() == "Counted"
    assert list(counted.get_ydata()) == [table["count"].sum() for table in years]

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from scipy.special import betaln, expit, gammaln, softmax

import caperlib as cl
from caperlib.families.closed_population.kernel import reference
from caperlib.papers import ants

NAMES = {"individual": "individual", "occasion": "occasion", "response": "detected"}


def build(table, **options):
    return cl.ClosedPopulation(table, **NAMES, **options)


def long(histories, **covariates):
    y = np.array(histories, dtype=float)
    who, when = np.indices(y.shape).reshape(2, -1)
    table = pd.DataFrame({"individual": who + 1, "occasion": when + 1, "detected": y.ravel()})
    return table.assign(**{name: np.array(own)[who] for name, own in covariates.items()})


Y, SIZE = [[1, 0, 1], [0, 1, 0], [1, 1, 1], [0, 0, 1]], [1, 2, 4, 1]
SMALL = long(Y, size=SIZE)
TABLE, TRUTH = cl.ClosedPopulation.simulate(300, 5, size_effect=1.0, seed=1)


def history_chance(y, logits, heterogeneity, spread, easy):
    def given(shift):
        return np.prod(np.where(y, expit(logits + shift), expit(-logits - shift)))

    if heterogeneity == "logit-normal":
        return integrate.quad(lambda z: given(spread * z) * np.exp(-z * z / 2), -9, 9)[0] / np.sqrt(
            2 * np.pi
        )
    return given(0) if heterogeneity is None else (1 - easy) * given(0) + easy * given(spread)


def test_one_augmented_history():
    model = build(long([[0, 0, 0]]), augment=1)
    assert np.exp(model.log_likelihood(np.zeros(2))[0]) == pytest.approx(0.5625)


@pytest.mark.parametrize("heterogeneity", [None, "logit-normal", "two-groups"])
def test_likelihood_gradient_latent_and_expectations_equal_enumeration(heterogeneity):
    model = build(
        SMALL, detection="~ 0 + C(occasion) + size", heterogeneity=heterogeneity, augment=3
    )
    theta = np.random.default_rng(1).normal(-0.5, 0.5, model.parameters.size)
    eta = model.parameters.predictors(theta)
    psi, (second, third) = expit(eta["inclusion"][0]), expit(eta["share"])
    share = {1: (1 - third) * (1 - second), 2: (1 - third) * second, 4: third}
    mixing = np.exp(eta.get("heterogeneity", [0])[0]), expit(eta.get("easy_share", [0])[0])

    def joint(y, size):
        logits = theta[:3] + theta[3] * size
        return psi * share[size] * history_chance(y, logits, heterogeneity, *mixing)

    found = np.array([joint(y, size) for y, size in zip(Y, SIZE, strict=True)])
    zero = {0: 1 - psi} | {size: joint([0, 0, 0], size) for size in share}
    states = np.array(list(product(zero, repeat=3)))
    chances = np.array([np.prod([zero[state] for state in row]) for row in states])
    loglik, gradient = model.log_likelihood(theta)
    assert loglik == pytest.approx(np.log(found.prod() * chances.sum()), abs=1e-8)
    assert_allclose(
        model.site_log_likelihood(theta), np.log(found / (1 - sum(zero.values()))), 1e-8
    )
    numeric = optimize.approx_fprime(theta, lambda t: model.log_likelihood(t)[0], 1e-7)
    assert_allclose(gradient, numeric, atol=1e-5)

    rng = np.random.default_rng(2)
    missed = [(states == size).sum(axis=1) @ chances / chances.sum() for size in share]
    draws = model.latent(np.tile(theta, (2000, 1)), rng).draws
    assert_allclose(draws.mean(axis=0) - [2, 1, 1], missed, atol=0.05)
    assert (draws >= [2, 1, 1]).all()

    expected = np.zeros(6)
    for y, size in product(list(product([0, 1], repeat=3))[1:], share):
        expected += 7 * joint(y, size) * np.r_[np.eye(3)[sum(y) - 1], y]
    assert_allclose(model.expected_response(eta), expected, rtol=1e-7)
    simulated = [model.draw_response(eta, rng) for _ in range(1500)]
    assert_allclose(np.mean(simulated, axis=0), expected, atol=0.08)


@pytest.mark.parametrize("heterogeneity", [None, "logit-normal", "two-groups"])
def test_likelihood_equals_the_reference(heterogeneity):
    model = build(SMALL, detection="~ C(occasion) + size", heterogeneity=heterogeneity, augment=3)
    theta = np.random.default_rng(1).normal(-0.5, 0.5, model.parameters.size)
    own = model.population(model.parameters.predictors(theta))
    p = expit(own.logit_p[:, None, :] + own.shift[:, None])
    shares = expit(own.logit_inclusion), np.exp(own.log_share), np.exp(own.log_weight)
    expected = reference(np.array(Y), [0, 1, 2, 0], 3, *shares, p)
    assert model.log_likelihood(theta)[0] == pytest.approx(np.log(expected), abs=1e-10)


def test_quadrature_holds_for_a_large_sd_and_extreme_logits_stay_finite():
    model = build(long([[1] * 3 + [0] * 5]), heterogeneity="logit-normal", augment=1)
    chance = [
        history_chance(np.arange(8) < j, np.full(8, -1.0), "logit-normal", 6, 0) for j in (3, 0)
    ]
    exact = np.log(0.5 * chance[0] * (0.5 + 0.5 * chance[1]))
    assert model.log_likelihood(np.array([-1, 0, np.log(6)]))[0] == pytest.approx(exact, abs=1e-5)
    for theta in product([-500.0, 500.0], repeat=3):
        assert np.isfinite(np.r_[model.log_likelihood(np.array(theta))]).all()


def test_default_priors_on_the_shares_are_dirichlet():
    model = build(SMALL, detection="~ size")
    theta = model.parameters.draw_prior(3000, np.random.default_rng(1))
    shares = np.exp([model.population(model.parameters.predictors(t)).log_share for t in theta])
    assert all(stats.kstest(own, stats.beta(2 / 3, 4 / 3).cdf).pvalue > 1e-3 for own in shares.T)


def test_maximum_likelihood_equals_the_conditional_estimator():
    fit = build(TABLE, detection="~ large").fit_ml()
    total = 0
    for large, rows in TABLE.groupby("large"):
        times = rows.groupby("individual")["detected"].sum()
        p = optimize.brentq(lambda p, m=times.mean(): 5 * p / (1 - (1 - p) ** 5) - m, 0.01, 0.99)  # noqa: B008
        predicted = fit.predict("detection", pd.DataFrame({"large": [large]}))["estimate"][0]
        assert predicted == pytest.approx(p, abs=1e-5)
        total += len(times) / (1 - (1 - p) ** 5)
    assert fit.predict("inclusion")["estimate"][0] * fit.model.size == pytest.approx(total, 1e-5)


@pytest.mark.parametrize("heterogeneity", [0.0, 1.0])
def test_the_simulated_truth_is_recovered(heterogeneity):
    table, truth = cl.ClosedPopulation.simulate(
        4000, 6, size_effect=1.0, large_share=0.3, heterogeneity=heterogeneity, seed=3
    )
    kind = "logit-normal" if heterogeneity else None
    fit = build(table, detection="~ large", heterogeneity=kind).fit_ml()
    by_size = fit.latent().totals("large")
    assert (abs(by_size["estimate"] - np.bincount(truth["large"])) < 3 * by_size["se"]).all()
    assert fit.draws("detection", "large").mean() == pytest.approx(1.0, abs=0.15)
    if heterogeneity:
        assert fit.predict("heterogeneity")["estimate"][0] == pytest.approx(1.0, abs=0.1)


def test_the_posterior_of_the_constant_model_is_exact_and_every_verb_works(tmp_path):
    table, _ = cl.ClosedPopulation.simulate(60, 4, detection=0.25, seed=2)
    uniform = {"detection": {"Intercept": cl.Prior("Beta", alpha=1, beta=1, on="response")}}
    model = build(table, augment=200, priors=uniform)
    fit = model.fit(seed=1, chains=2, progress=False)
    n, hits, totals = len(model.sites), table["detected"].sum(), np.arange(200) + len(model.sites)

    exact = softmax(
        gammaln(totals + 1) - gammaln(totals - n + 1) + betaln(hits + 1, 4 * totals - hits + 1)
    )
    total = fit.latent(2000).totals().iloc[0]
    assert total["estimate"] == pytest.approx(exact @ totals, abs=1.2)
    assert total["se"] == pytest.approx(
        np.sqrt(exact @ totals**2 - (exact @ totals) ** 2), rel=0.12
    )
    assert len(fit.loo().by_site) == n and len(fit.residuals(50)) == 8 and len(fit.overlap()) == 2
    assert fit.check(draws=50).summary()["p_value"].min() > 0.01
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(cl.load_fit(tmp_path / "fit.nc").latent().draws, fit.latent().draws)
    with pytest.warns(cl.CaperlibWarning) as caught:
        build(table, augment=15, priors=uniform).fit(seed=1, chains=2, draws=200, tune=200)
    assert any("augmented size binds" in str(warning.message) for warning in caught)


def test_the_check_exposes_heterogeneity_in_the_nests():
    table, p_values = ants.nests().long(), {}
    for kind in (None, "two-groups"):
        model = cl.ClosedPopulation(
            table, individual="nest", occasion="observer", response="detected",
            detection="~ 0 + observer", heterogeneity=kind,
        )  # fmt: skip
        p_values[kind] = model.fit_ml().check(draws=100).summary().set_index("statistic")["p_value"]
    assert p_values[None]["times-detected"] == 0 < p_values["two-groups"]["times-detected"]
    assert p_values[None]["occasions"] > 0.5


def test_a_simulated_table_can_be_fitted_and_a_fit_saved(tmp_path):
    table = TABLE.assign(wind=TABLE["occasion"] % 3, found=TABLE["individual"] % 2)
    options = {"detection": "~ large + wind", "covariates": "found"}
    fit = build(table, **options).fit_ml()
    again = build(fit.simulate(seed=1), **options).fit_ml()
    assert (abs(again.estimate - fit.estimate) < 4 * fit.coefficients["se"]).all()
    fit.save(tmp_path / "fit.nc")
    loaded = cl.load_fit(tmp_path / "fit.nc")
    assert loaded.model.fingerprint() == fit.model.fingerprint()
    pd.testing.assert_frame_equal(loaded.latent().totals("found"), fit.latent().totals("found"))


def test_skipped_occasions_leave_the_likelihood_and_define_a_class():
    blank = long([[1, 0, 1], [0, 1, np.nan]])
    p, psi, share = expit([0.3, -0.2, 0.4])
    zero = 1 - psi + psi * ((1 - share) * (1 - p) ** 3 + share * (1 - p) ** 2)
    exact = psi**2 * (1 - share) * share * p**3 * (1 - p) ** 2 * zero**4
    for table in (blank, blank.dropna()):
        loglik = build(table, augment=4).log_likelihood(np.array([0.3, -0.2, 0.4]))[0]
        assert loglik == pytest.approx(np.log(exact))


def test_order_and_kind_of_labels_change_nothing():
    fit = build(TABLE, detection="~ large").fit_ml()
    names = TABLE["individual"].astype(str).replace({"8": "007"})
    shuffled = build(
        TABLE.assign(individual=names).sample(frac=1, random_state=1), detection="~ large"
    )
    assert {"7", "007"} <= set(shuffled.sites)
    assert_array_equal(shuffled.fit_ml().estimate, fit.estimate)


def test_a_covariate_is_scaled_over_individuals_and_predictions_reuse_it():
    model = build(SMALL, detection="~ scale(size)")
    _, matrix, _ = model.parts["detection"].design(pd.DataFrame({"size": [4]}))
    assert matrix[0, 1] == pytest.approx((4 - np.mean(SIZE)) / np.std(SIZE, ddof=1))
    fit = build(
        TABLE.assign(habitat=np.where(TABLE["large"], "oak", "fir")), detection="~ habitat"
    ).fit_ml()
    with pytest.raises(cl.InputError, match="fir.*oak"):
        fit.predict("detection", pd.DataFrame({"habitat": ["ash"]}))


def test_compare_needs_the_same_rows_covariates_and_augmentation():
    large = build(TABLE, detection="~ large").fit_ml()
    assert (
        cl.compare({"no": build(TABLE, covariates=["large"]).fit_ml(), "yes": large}).index[0]
        == "yes"
    )
    for other in (
        build(TABLE),
        build(TABLE, detection="~ large", augment=500),
        build(TABLE[5:], detection="~ large", augment=large.model.augment),
    ):
        with pytest.raises(cl.InputError, match="different data.*covariates="):
            cl.compare({"a": large, "b": other.fit_ml()})


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"augment": 10}, "augmented size binds"),
        (long(np.eye(4)), {}, "Only 0 individuals have repeat"),
        (long(np.eye(4)), {}, "do not bound abundance"),
        (long(np.zeros((3, 4))), {}, "no detections at all"),
        (TABLE.query("detected == 1").head(60), {}, "lists detections only"),
        (long([*Y, [0, 0, 0]]), {}, "Left out 1 individuals"),
        (long(Y, x=[1, 2, 1, np.nan]), {"detection": "~ x", "missing": "drop"}, "Dropped 3"),
    ],
)
def test_weak_data_are_reported(table, options, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = build(table, **options).fit_ml()
    assert any(message in text for text in fit.warnings)
    assert {warning.category for warning in caught} == {cl.CaperlibWarning}


def test_random_occasions_match_fixed_ones_and_keep_their_effects():
    random = build(SMALL, detection="~ (1 | occasion)")
    fixed = build(SMALL, detection="~ 0 + C(occasion)")
    loglik = random.log_likelihood(np.array([0.5, -1.0, 1.0, 0.1, 0.2, -0.3]))[0]
    assert loglik == pytest.approx(fixed.log_likelihood(np.array([0.6, 0.7, 0.2, -1.0]))[0])
    assert not random.parameters.random[0].per_visit


def test_sound_data_raise_no_warning():
    assert build(TABLE, detection="~ large").fit_ml().warnings == []


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (long([[1, 2], [2, 0]]), {}, "row 1.*2.*1 more"),
        (SMALL.astype({"detected": str}).replace("0.0", "3+"), {}, r"3\+"),
        (long(Y, x=[1, np.nan, 2, 3]), {"detection": "~ x"}, "row 3.*'x' is blank.*'2'"),
        (SMALL.assign(x=range(12)), {"detection": "~ x"}, "'x' differs.*'1' .'[012]', '[012]'"),
        (SMALL.assign(x=2 * SMALL["size"]), {"detection": "~ size + x"}, "collinear"),
        (SMALL, {"detection": "~ SIZE_OF_NEST"}, "SIZE_OF_NEST"),
        (SMALL, {"detection": "~ (1 | individual)"}, "logit-normal"),
        (
            pd.concat([SMALL, SMALL[4:5]]),
            {},
            "individual '2' has more than one row for occasion '2'",
        ),
        (long([[1], [1]]), {}, "not identifiable"),
        (long(np.ones((301, 2)), x=np.arange(301) / 7), {"detection": "~ x"}, "301 classes"),
        (SMALL, {"augment": 0}, "augment"),
        (SMALL, {"heterogeneity": True}, "two-groups"),
        (Y, {}, "DataFrame"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(cl.InputError, match=message):
        build(table, **options)

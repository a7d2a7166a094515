"""Enumeration, dynamic programming, Gibbs sampling and NUTS answer the same questions alike."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, gammaln, logsumexp

import caperlib as cl
from caperlib import hypotheses as h
from caperlib.families.dynamic_occupancy.kernel import dynamic_occupancy
from caperlib.hypotheses import exact, gibbs
from caperlib.hypotheses.priors import Priors

PRIORS = {
    "occupancy": h.Beta(2, 1.5),
    "colonization": h.Beta(0.7, 2),
    "extinction": h.Beta(1.2, 3),
    "detection": h.Beta(3, 2),
}
# Uneven effort, a skipped season, and a site where nothing was found.
DETECTIONS = np.array([[2, 0, 1], [0, 0, 3], [0, 0, 0], [1, 2, 0]])
VISITS = np.array([[3, 2, 3], [1, 0, 3], [3, 3, 2], [2, 3, 3]])


def as_table(detections, visits):
    quadrat, year = np.indices(visits.shape).reshape(2, -1)
    columns = {"detections": detections.ravel(), "visits": visits.ravel()}
    return pd.DataFrame({"quadrat": quadrat, "year": year, **columns})


def enumerate_states(records, model, priors=None):
    """Every completion and its log joint probability, one by one, from the paper's formula."""
    sites, seasons, kinds = records.shape
    highest = ((records > 0) * np.arange(kinds)).max(axis=-1)
    z = np.array(list(itertools.product(*(range(low, kinds) for low in highest.ravel()))))
    z = z.reshape(-1, sites, seasons)
    is_state = z[..., None] == np.arange(kinds)
    moves = np.einsum("citr,cits->ctrs", is_state[:, :, :-1] * 1, is_state[:, :, 1:] * 1)
    seen = np.einsum("citr,its->ctrs", is_state * 1, records)
    if not h.MODELS[model].yearly_transitions:
        moves = moves.sum(axis=1, keepdims=True)
    if not h.MODELS[model].yearly_detection:
        seen = seen.sum(axis=1, keepdims=True)

    def integral(counts, name, flip=False):
        shapes = np.ones(counts.shape[-1])
        if priors:
            shapes = np.array([priors[name].beta, priors[name].alpha])[:: -1 if flip else 1]
        log_beta = [gammaln(a).sum(-1) - gammaln(a.sum(-1)) for a in (counts + shapes, shapes)]
        return (log_beta[0] - log_beta[1]).reshape(len(z), -1).sum(axis=1)

    terms = integral(is_state[:, :, 0].sum(axis=1), "occupancy")
    terms += integral(moves[:, :, 0], "colonization")
    for r in range(1, kinds):
        terms += integral(moves[:, :, r], "extinction", flip=True)
        terms += integral(seen[:, :, r, : r + 1], "detection")
    return z, terms


def assert_close(estimate, truth, se):
    assert np.all(np.abs(np.asarray(estimate) - np.asarray(truth)) <= 4 * np.asarray(se))


@pytest.mark.parametrize("model", h.MODELS)
@pytest.mark.parametrize("unsampled", [0, 2])
def test_dynamic_programming_equals_enumeration(rates_model, model, unsampled):
    table = as_table(DETECTIONS, VISITS)
    fit = rates_model(table, priors=PRIORS, models=model, population=4 + unsampled).fit()
    records = np.stack([VISITS - DETECTIONS, DETECTIONS], axis=-1)
    z, terms = enumerate_states(np.pad(records, ((0, unsampled), (0, 0), (0, 0))), model, PRIORS)
    assert fit.models["log_evidence"].item() == pytest.approx(logsumexp(terms), abs=1e-10)
    weights = pd.Series(np.exp(terms - logsumexp(terms)))
    expected = weights.groupby(list(z.sum(axis=1).T)).sum()
    rates = fit.candidates[model].posterior()
    paths = (rates.of() * (4 + unsampled)).round().astype(int)
    computed = pd.Series(rates.weights).groupby(list(paths.T)).sum()
    pd.testing.assert_series_equal(computed, expected, rtol=1e-10)


def test_the_table_counts_every_completion_and_keeps_within_its_forecast():
    rng = np.random.default_rng(1)
    for _ in range(40):
        shape = rng.integers(1, 6), rng.integers(2, 5)
        visits = rng.integers(0, 4, shape) if rng.random() < 0.5 else np.full(shape, 3)
        seen = (rng.random(shape) < 0.5) & (visits > 0)
        table = exact.completions(seen, visits)
        assert np.exp(table.log_ways).sum() == pytest.approx(2.0 ** (~seen).sum())
        assert len(table.log_ways) <= exact.count_terms(seen, visits)


@pytest.mark.parametrize("model", ["constant", "both yearly"])
def test_the_exact_prior_equals_enumeration_without_data(model):
    z, terms = enumerate_states(np.zeros((3, 4, 2), dtype=int), model, PRIORS)
    expected = pd.Series(np.exp(terms)).groupby(list(z.sum(axis=1).T)).sum()
    _, weights = exact.prior(3, 4, Priors(**PRIORS), model != "constant")
    np.testing.assert_allclose(weights, expected, rtol=1e-10)


def test_the_simulated_prior_agrees_with_the_exact_one(rates_model, monkeypatch):
    model = rates_model(as_table(DETECTIONS, VISITS), priors=PRIORS)
    truth = model.fit().test(h.decrease()).table
    monkeypatch.setattr(exact, "MAX_PRIOR_SITES", 0)
    simulated = model.fit(seed=1).test(h.decrease()).table
    assert_close(simulated["prior"], truth["prior"], simulated["prior_se"])


@pytest.mark.parametrize("blocks", [True, False])
def test_gibbs_and_bridge_sampling_agree_with_the_exact_sum(rates_model, blocks):
    model = rates_model(as_table(DETECTIONS, VISITS), priors=PRIORS, population=7)
    truth, fit = model.fit(method="exact"), model.fit(method="gibbs", blocks=blocks, seed=1)
    assert_close(*(f.models["log_evidence"] for f in (fit, truth)), fit.models["log_evidence_se"])
    assert_close(*(f.models["probability"] for f in (fit, truth)), fit.models["se"])
    for hypothesis in (h.increase(), h.stable(within=0.15), h.below(0.5, 1)):
        table = fit.test(hypothesis).table
        assert table["se"].between(1e-4, 0.02).all()
        assert_close(table["probability"], truth.test(hypothesis).table["probability"], table["se"])


def test_three_states_agree_with_enumeration():
    recorded = [[[2, 1], [0, 0], [1, 0]], [[0, 0], [1, 1], [2, 2]], [[1, 0], [2, 0], [0, 0]]]
    quadrat, year, _ = np.indices((3, 3, 2)).reshape(3, -1)
    table = pd.DataFrame({"quadrat": quadrat, "year": year, "state": np.ravel(recorded)})
    states = ["absent", "present", "breeding"]
    model = h.OccupancyRates(table, site="quadrat", season="year", response="state", states=states)
    fit = model.fit(seed=1)
    answer = fit.test(h.rate(of="breeding") >= h.rate(of="present")).table
    for name, row in fit.models.iterrows():
        z, terms = enumerate_states(model.histories.records, name)
        holds = ((z == 2).sum(axis=1) >= (z == 1).sum(axis=1)).all(axis=1)
        assert_close(row["log_evidence"], logsumexp(terms), row["log_evidence_se"])
        truth = np.exp(logsumexp(terms[holds]) - logsumexp(terms))
        assert_close(answer.loc[name, "probability"], truth, answer.loc[name, "se"])
    assert fit.test(h.rate() == 1 - h.rate(of="absent")).probability == 1


def test_an_infinite_population_is_the_limit_of_a_finite_one(nesquive, rates_model):
    table = nesquive["bonelli_warbler"]
    infinite = rates_model(table, population=math.inf, models="constant").fit(seed=1)
    with pytest.warns(cl.CaperlibWarning, match="The rates will be estimated"):
        large = rates_model(table, population=10**9, models="constant").fit(seed=2)
    answers = [fit.test(h.below(0.15, 2015)) for fit in (infinite, large)]
    assert_close(*(a.probability for a in answers), math.hypot(*(a.se for a in answers)))
    assert infinite.models["log_evidence_se"].item() == 0
    # Detected in all ten quadrats, the first year's probability is Beta(11, 1).
    first = infinite.test(h.below(0.9, 2011))
    assert_close(first.probability, 0.9**11, first.se)
    with pytest.raises(cl.InputError, match="within="):
        infinite.test(h.stable())


@pytest.mark.parametrize("states", [2, 3])
def test_the_forward_sum_equals_its_formula(states):
    rng = np.random.default_rng(1)
    records = rng.poisson(0.7, (6, 4, states))
    initial = rng.dirichlet(np.ones(states), 2)
    transition = rng.dirichlet(np.ones(states), (2, 3, states))
    detection = np.tril(rng.random((2, 4, states, states)))
    detection /= detection.sum(axis=-1, keepdims=True)
    expected = [
        sum(math.log(gibbs.reference(site, *draw)) for site in records)
        for draw in zip(initial, transition, detection, strict=True)
    ]
    computed = gibbs.log_likelihood(records, initial, transition, detection)
    np.testing.assert_allclose(computed, expected, rtol=1e-12)


def test_the_forward_sum_equals_the_kernel_of_dynamic_occupancy():
    rng = np.random.default_rng(1)
    psi, gamma, epsilon, p = (rng.normal(size=size) for size in (1, 2, 2, 3))
    y = np.concatenate(
        [np.arange(k) < d for d, k in zip(DETECTIONS.flat, VISITS.flat, strict=True)]
    )
    start = np.concatenate([[0], VISITS.cumsum()])
    by_site = [np.tile(values, 4) for values in (psi, gamma, epsilon)]
    expected = dynamic_occupancy(y * 1, start, *by_site, np.tile(p, 4).repeat(VISITS.ravel()))[0]

    def rows(*logits):
        return np.stack([expit(np.column_stack([-x, x])) for x in logits], axis=1)[None]

    records = np.stack([VISITS - DETECTIONS, DETECTIONS], axis=-1)
    parameters = rows(psi)[0, 0], rows(gamma, -epsilon), rows(np.full(3, -np.inf), p)
    assert gibbs.log_likelihood(records, *parameters)[0] == pytest.approx(expected.sum())


def test_nuts_agrees_with_the_exact_sum(nesquive, warbler):
    table = nesquive["bonelli_warbler"]
    visits = table.loc[table.index.repeat(4)]
    visits = visits.assign(heard=(visits.groupby(level=0).cumcount() < visits["detections"]) * 1)
    uniform = {"coefficients": cl.Prior("Logistic", mu=0, s=1)}
    fit = cl.DynamicOccupancy(
        visits.reset_index(),
        site="quadrat",
        season="year",
        response="heard",
        detection="~ 0 + C(year)",
        priors=dict.fromkeys(PRIORS, uniform),
    ).fit(seed=1, cores=1)
    posterior = h.from_fit(fit)
    for hypothesis in (h.decrease(2011, 2014), h.decrease(2014, 2015), h.rate(2014) == 0.3):
        nuts = posterior.test(hypothesis).table.iloc[0]
        truth = warbler.test(hypothesis).table.loc["yearly detection"]
        assert_close(nuts["probability"], truth["probability"], nuts["se"])
        assert_close(nuts["prior"], truth["prior"], nuts["prior_se"])
    # Quadrats 8 to 10 had detections in 2014.
    assert h.from_fit(fit, sites=[8, 9, 10]).test(h.rate(2014) == 1).probability == 1
    with pytest.raises(cl.InputError, match="no states for the sites '11'"):
        h.from_fit(fit, sites=[10, 11])
    with pytest.raises(cl.InputError, match="needs a posterior"):
        h.from_fit(warbler)


def test_the_p_value_passes_the_true_model_and_flags_uneven_detection():
    def p_value(*chances):
        tables = [
            h.simulate(
                sites=30,
                seasons=[1, 2, 3],
                visits=6,
                initial=[0.2, 0.8],
                transition=[[0.7, 0.3], [0.1, 0.9]],
                detection=[[1, 0], [1 - p, p]],
                seed=group,
            ).table.assign(site=lambda t, group=group: t["site"] + 100 * group)
            for group, p in enumerate(chances)
        ]
        columns = {"site": "site", "season": "season", "response": "recorded"}
        model = h.OccupancyRates(pd.concat(tables), **columns, models="constant")
        return model.fit(method="gibbs", seed=1, draws=1000).p_value("constant", replicates=300)

    assert 0.05 < p_value(0.55, 0.55).value < 0.95
    assert p_value(0.2, 0.9).value < 0.01


def test_a_large_survey_is_announced_and_simulated(dataset):
    table = dataset("crossbill")
    model = h.OccupancyRates(
        table, site="site", season="year", response="detected", models="yearly detection"
    )
    with pytest.raises(cl.InputError, match="exact sum would have"):
        model.fit(method="exact")
    with pytest.warns(cl.CaperlibWarning, match="estimated by simulation"):
        fit = model.fit(seed=1, draws=1000)
    naive = table.groupby(["year", "site"])["detected"].max().fillna(0).groupby("year").mean()
    assert (fit.summary()["lower"] >= naive).all()
    assert 0 < fit.models["log_evidence_se"].item() < 0.05

"""Three charts with sliders, for ``chapter.interactive``. None of them is simulated."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special, stats

from caperlib.book.kit.sliders import Chart, Frame, Slider

RIDGE_SITES, RIDGE_ABUNDANCE, RIDGE_TOP = 100, 4, 30
BUDGET = 300


def _counted(number: float, noun: str) -> str:
    return f"{number:.0f} {noun}{'' if round(number) == 1 else 's'}"


def naive_occupancy() -> Chart:
    """The share of sites with a detection, against the number of visits."""
    visits = np.arange(1, 13)

    def frame(p: float, J: float, psi: float) -> Frame:
        found = 1 - (1 - p) ** J
        return Frame(
            {"x": visits, "y": psi * (1 - (1 - p) ** visits)},
            point=(J, psi * found),
            level=psi,
            reading=f"After {_counted(J, 'visit')} the naive occupancy is {psi * found:.2f}, where "
            f"the truth is {psi:.2f}. The chance of missing an occupied site is {1 - found:.1%}.",
        )

    return Chart(
        frame,
        [
            Slider("p", "Detection, p", 0.1, 0.9, 0.1, start=0.3),
            Slider("J", "Visits, J", 1, 12, 1, start=3),
            Slider("psi", "True occupancy, ψ", 0.2, 1, 0.2, start=0.6),
        ],
        x=("Visits to each site", 1, 12),
        y=("Expected naive occupancy", 0, 1),
        compared=("p", [0.1, 0.3, 0.6]),
        caption="The share of sites expected to have at least one detection. "
        "The dashed line is the true occupancy.",
        alt="Naive occupancy rises with the number of visits towards the truth, quickly when "
        "detection is high and slowly when it is low.",
    )


def expected_drop(visits: int) -> Callable[[float, np.ndarray, np.ndarray], np.ndarray]:
    r"""``drop(true_p, mean, p)``: how far the expected log-likelihood lies below its peak.

    This is for a Poisson N-mixture with ``RIDGE_SITES`` sites. The likelihood of a site's
    counts, which sum to :math:`s`, is :math:`e^{-\lambda} (p / (1 - p))^s g(\theta)` with
    :math:`\theta = \lambda (1 - p)^J`, so the sum over abundance is needed along one axis only.
    """
    # The order of a site's counts does not matter, and counts above 15 are too rare to matter.
    counts = np.array(list(itertools.combinations_with_replacement(range(16), visits)))
    repeats = (counts[:, :, None] == np.arange(16)).sum(axis=1)
    orders = special.factorial(visits) / special.factorial(repeats).prod(axis=1)
    N, total = np.arange(90), counts.sum(axis=1)
    ways = special.comb(N, np.arange(16)[:, None])[counts].prod(axis=1) / special.factorial(N)
    knots = np.linspace(-16, np.log(RIDGE_TOP), 200)
    log_g = np.log(ways @ np.exp(N[:, None] * knots))

    def drop(true_p: float, mean: np.ndarray, p: np.ndarray) -> np.ndarray:
        theta = RIDGE_ABUNDANCE * (1 - true_p) ** visits
        chance = orders * (ways @ theta**N) * np.exp(total * special.logit(true_p))
        chance /= chance.sum()
        g = interpolate.CubicSpline(knots, chance @ log_g)

        def height(mean: np.ndarray | float, p: np.ndarray | float) -> np.ndarray:
            return -mean + chance @ total * special.logit(p) + g(np.log(mean * (1 - p) ** visits))

        return RIDGE_SITES * (height(RIDGE_ABUNDANCE, true_p) - height(mean, p))

    return drop


def ridge() -> Chart:
    """The pairs of abundance and detection that repeated counts cannot tell apart."""
    drops = {visits: expected_drop(visits) for visits in range(1, 6)}
    limit = stats.chi2.ppf(0.95, 2) / 2
    p = np.linspace(0.005, 0.95, 379)[:, None]

    def frame(J: float, true_p: float) -> Frame:
        # Only pairs with about the right mean count can be inside.
        mean = np.minimum(RIDGE_ABUNDANCE * true_p / p * np.linspace(0.5, 1.7, 241), RIDGE_TOP)
        inside = drops[round(J)](true_p, mean, p) <= limit
        (rows,) = np.nonzero(inside.any(axis=1))
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, 80).round().astype(int))]
        low = np.where(inside, mean, np.inf).min(axis=1)[rows]
        high = np.where(inside, mean, 0).max(axis=1)[rows]
        end = f"over {RIDGE_TOP}" if high.max() == RIDGE_TOP else f"{high.max():.1f}"
        return Frame(
            {"x": p[rows, 0], "low": low, "high": high},
            point=(true_p, RIDGE_ABUNDANCE),
            level=RIDGE_ABUNDANCE,
            reading=f"With {_counted(J, 'visit')}, the counts allow a mean abundance from "
            f"{low.min():.1f} to {end}, where the truth is {RIDGE_ABUNDANCE}.",
        )

    return Chart(
        frame,
        [
            Slider("J", "Visits, J", 1, 5, 1, start=3),
            Slider("true_p", "True detection, p", 0.1, 0.8, 0.1, start=0.3),
        ],
        x=("Detection probability, p", 0, 1),
        y=("Mean abundance, λ", 0, RIDGE_TOP),
        compared=("J", [1, 3, 5]),
        caption="The pairs of abundance and detection that a typical survey of "
        f"{RIDGE_SITES} sites cannot rule out: the 95% region of the expected likelihood of a "
        "Poisson N-mixture. The dot is the truth.",
        alt="A thin curved band runs from many animals rarely seen to few animals often seen. "
        "With one visit it spans the chart; more visits shorten it around the truth.",
    )


def occupancy_error(psi: float, p: float, visits: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """The large-sample standard error of estimated occupancy, when detection is estimated too.

    Examples
    --------
    >>> round(float(occupancy_error(0.5, 0.99, np.array(6), np.array(100))), 3)
    0.05
    """
    found = 1 - (1 - p) ** visits
    from_detection = (1 - found) / (found - visits * p * (1 - p) ** (visits - 1))
    return np.sqrt(psi / sites * (1 - psi + from_detection))


def budget() -> Chart:
    """The precision of occupancy, as a fixed effort goes on more visits to fewer sites."""
    visits = np.arange(2, 21)

    def frame(p: float, psi: float, cost: float) -> Frame:
        sites = BUDGET / (visits + cost)
        error = occupancy_error(psi, p, visits, sites)
        best = error.argmin()
        return Frame(
            {"x": visits, "y": error},
            point=(visits[best], error[best]),
            reading=f"Best on this chart: {visits[best]} visits to each of about "
            f"{sites[best]:.0f} sites, for a standard error of {error[best]:.3f}.",
        )

    return Chart(
        frame,
        [
            Slider("p", "Detection, p", 0.1, 0.9, 0.1, start=0.3),
            Slider("psi", "Occupancy, ψ", 0.1, 0.9, 0.2, start=0.5),
            Slider("cost", "Cost of a new site, in visits", 0, 8, 2, start=0),
        ],
        x=("Visits to each site", 2, 20),
        y=("Standard error of occupancy", 0, 0.3),
        compared=("p", [0.2, 0.3, 0.6]),
        caption=f"A budget of {BUDGET} visits buys many sites or many visits to each. The "
        "standard error is the large-sample one, which is unreliable with few sites or few "
        "detections. A dot marks the best design.",
        alt="The standard error falls steeply with the first few visits, then rises slowly as "
        "sites become few. The best number of visits is higher when detection is low.",
    )

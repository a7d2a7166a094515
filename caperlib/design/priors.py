"""Priors that can be printed, saved, drawn from, evaluated and handed to PyMC.

The sampler moves a *free* value ``z``, chosen as in PyMC: the value itself, its log if it must be
positive, or the logit of its place between two bounds.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from math import exp, lgamma, log, log1p, pi, tanh
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from caperlib.errors import InputError

Pair = tuple[float, float]  # a value, and its derivative in z


class _Family(NamedTuple):
    """A distribution in SciPy, and the log density of ``z``. Both take PyMC's parameters."""

    scipy_name: str
    scipy_arguments: Callable[..., tuple[float, ...]]
    log_density: Callable[..., Pair]


def _normal(mu: float, sigma: float, z: float) -> Pair:
    gap = (z - mu) / sigma
    return -0.5 * gap * gap - log(sigma * _ROOT_TWO_PI), -gap / sigma


def _student(nu: float, mu: float, sigma: float, z: float) -> Pair:
    gap = (z - mu) / sigma
    constant = lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(nu * pi) / 2 - log(sigma)
    return constant - (nu + 1) / 2 * log1p(gap**2 / nu), -(nu + 1) * gap / (nu + gap**2) / sigma


def _logistic(mu: float, s: float, z: float) -> Pair:
    gap = (z - mu) / s
    return _log_expit(gap) + _log_expit(-gap) - log(s), -tanh(gap / 2) / s


def _laplace(mu: float, b: float, z: float) -> Pair:
    return -abs(z - mu) / b - log(2 * b), ((z < mu) - (z > mu)) / b


def _uniform(lower: float, upper: float, z: float) -> Pair:
    return _logistic(0, 1, z)


def _half_normal(sigma: float, z: float) -> Pair:
    square = (exp(z) / sigma) ** 2
    return z - square / 2 - log(sigma * _ROOT_TWO_PI / 2), 1 - square


def _half_cauchy(beta: float, z: float) -> Pair:
    gap = z - log(beta)
    return log(2 / pi) + gap + _log_expit(-2 * gap), -tanh(gap)


def _gamma(alpha: float, beta: float, z: float) -> Pair:
    scaled = beta * exp(z)
    return alpha * (z + log(beta)) - scaled - lgamma(alpha), alpha - scaled


def _inverse_gamma(alpha: float, beta: float, z: float) -> Pair:
    value, derivative = _gamma(alpha, beta, -z)
    return value, -derivative


def _beta(alpha: float, beta: float, z: float) -> Pair:
    up, down = _log_expit(z), _log_expit(-z)
    constant = lgamma(alpha + beta) - lgamma(alpha) - lgamma(beta)
    return constant + alpha * up + beta * down, alpha * exp(down) - beta * exp(up)


def _log_expit(z: float) -> float:
    return min(z, 0.0) - log1p(exp(-abs(z)))


_FAMILIES = {
    "Normal": _Family("norm", lambda mu, sigma: (mu, sigma), _normal),
    "LogNormal": _Family("lognorm", lambda mu, sigma: (sigma, 0, exp(mu)), _normal),
    "StudentT": _Family("t", lambda nu, mu, sigma: (nu, mu, sigma), _student),
    "Logistic": _Family("logistic", lambda mu, s: (mu, s), _logistic),
    "Laplace": _Family("laplace", lambda mu, b: (mu, b), _laplace),
    "Cauchy": _Family("cauchy", lambda alpha, beta: (alpha, beta), partial(_student, 1)),
    "Uniform": _Family("uniform", lambda lower, upper: (lower, upper - lower), _uniform),
    "HalfNormal": _Family("halfnorm", lambda sigma: (0, sigma), _half_normal),
    "HalfCauchy": _Family("halfcauchy", lambda beta: (0, beta), _half_cauchy),
    "Exponential": _Family("expon", lambda lam: (0, 1 / lam), partial(_gamma, 1)),
    "Gamma": _Family("gamma", lambda alpha, beta: (alpha, 0, 1 / beta), _gamma),
    "InverseGamma": _Family("invgamma", lambda alpha, beta: (alpha, 0, beta), _inverse_gamma),
    "Beta": _Family("beta", lambda alpha, beta: (alpha, beta), _beta),
}
_ROOT_TWO_PI = math.sqrt(2 * pi)
_REAL_LINE = ("Normal", "StudentT", "Logistic", "Laplace", "Cauchy")
SD_SCALES = {"sd": 1.0, "variance": 2.0, "precision": -2.0, "decay": -1.0}


class Prior:
    """A prior for one term, named and parameterised as in PyMC.

    Coefficients take their prior on the link scale, or with ``on="response"`` on the scale of a
    mean or a probability. A standard deviation may take its prior ``on="variance"``, or
    ``on="precision"`` as in JAGS, and the range of a ``gp()`` ``on="decay"``, its inverse.

    >>> Prior("Normal", mu=0, sigma=2)
    Normal(mu=0, sigma=2)
    >>> Prior("Beta", alpha=2, beta=5, on="response")
    Beta(alpha=2, beta=5) on response
    """

    def __init__(self, family: str, *, on: str | None = None, **parameters: float) -> None:
        if family not in _FAMILIES:
            raise InputError(f"Unknown prior '{family}'. Choose from {', '.join(_FAMILIES)}.")
        names = inspect.signature(_FAMILIES[family].scipy_arguments).parameters
        finite = all(isinstance(v, Real) and math.isfinite(v) for v in parameters.values())
        if set(parameters) != set(names) or not finite:
            raise InputError(f"A {family} prior needs a number for each of {', '.join(names)}.")
        if on not in (None, "response", *SD_SCALES):
            raise InputError(
                f"on must be 'response', 'variance', 'precision' or 'decay', not {on!r}."
            )
        self.family, self.on = family, on
        self.parameters = {name: float(parameters[name]) for name in names}
        located = {"mu", "lower", "upper"} | ({"alpha"} if family == "Cauchy" else set())
        positive = [value for name, value in self.parameters.items() if name not in located]
        if min(positive, default=1) <= 0 or self.support[0] >= self.support[1]:
            raise InputError(f"{self} is not a distribution: its spread must be positive.")

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and highest value, on the prior's own scale."""
        if self.family == "Uniform":
            return self.parameters["lower"], self.parameters["upper"]
        low = -math.inf if self.family in _REAL_LINE else 0.0
        return low, 1.0 if self.family == "Beta" else math.inf

    @property
    def distribution(self) -> Any:
        """The frozen SciPy distribution, on the prior's own scale."""
        from scipy import stats

        family = _FAMILIES[self.family]
        return getattr(stats, family.scipy_name)(*family.scipy_arguments(**self.parameters))

    @property
    def log_density(self) -> Callable[[float], Pair]:
        """From the free value to its log density, Jacobian included, and the derivative."""
        return partial(_FAMILIES[self.family].log_density, *self.parameters.values())

    def free_mode(self) -> float:
        """Roughly where the free value of a bounded prior is likeliest; chains start near it."""
        log_density = self.log_density
        return max((step / 4 for step in range(-160, 161)), key=lambda z: log_density(z)[0])

    def from_free(self, z: float, link: str) -> Pair:
        """From the free value of a bounded prior to the coefficient or sd, and the derivative."""
        low, high = self.support
        if high == math.inf:
            value = derivative = exp(z)
        else:
            above, below = (high - low) * exp(_log_expit(z)), (high - low) * exp(_log_expit(-z))
            value, derivative = low + above, above * below / (high - low)
        if self.on == "response" and link == "log":
            return log(value), derivative / value
        if self.on == "response":
            rest = 1 - high + below  # 1 - value, without the rounding
            return log(value) - log(rest), derivative / value + derivative / rest
        if self.on in SD_SCALES:
            power = 1 / SD_SCALES[self.on]
            return value**power, power * value**power * (derivative / value)
        return value, derivative

    @property
    def can_shift(self) -> bool:
        """Whether adding a number to ``mu`` adds it to the variable."""
        return self.support[0] == -np.inf and "mu" in self.parameters

    def to_parameter(self, value: Any, link: str) -> Any:
        """From the prior's own scale to a coefficient or sd; for arrays and PyTensor alike."""
        if self.on == "response":
            return np.log(value) if link == "log" else np.log(value) - np.log1p(-value)
        return value ** (1 / SD_SCALES[self.on]) if self.on in SD_SCALES else value

    def from_parameter(self, value: np.ndarray, link: str) -> np.ndarray:
        """The inverse of :meth:`to_parameter`."""
        if self.on == "response":
            return np.exp(value) if link == "log" else 1 / (1 + np.exp(-value))
        return value ** SD_SCALES[self.on] if self.on in SD_SCALES else value

    def as_dict(self) -> dict[str, Any]:
        """Arguments that rebuild the prior."""
        return {"family": self.family, "on": self.on, **self.parameters}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.as_dict() == other.as_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.as_dict().items()))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value + 0:.3g}" for name, value in self.parameters.items())
        return f"{self.family}({values})" + (f" on {self.on}" if self.on else "")

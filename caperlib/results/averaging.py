r"""Average several fits of the same data, so that the results allow for the choice of model.

By maximum likelihood, with weights :math:`w`, estimates :math:`e` and their errors :math:`s`:

.. math:: m = \sum w e, \qquad \text{se}^2 = \sum w \big(s^2 + (e - m)^2\big)

By NUTS, each fit gives a share :math:`w` of the draws.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caperlib.core.latent import summarise
from caperlib.data.columns import listing
from caperlib.design.prediction import read_new
from caperlib.errors import InputError, warn_user
from caperlib.inference.estimates import beside
from caperlib.inference.maximum import wald
from caperlib.results import totals
from caperlib.results.comparison import compare, require_comparable, shared_c_hat

NEGLIGIBLE = 1e-4  # a fit with less weight is left out
_MIXED_DRAWS = 4000
_NOT_SLOPES = ("sd(", "log_sd(", "range(")


def average(
    fits: Mapping[str, Any], method: str | None = None, *, c_hat: float | None = None, **more: Any
) -> "Average":
    """Weigh fits as :func:`caperlib.compare` does, with the same arguments, and average them.

    ``"aic"`` and ``"aicc"`` give Akaike weights, and ``c_hat`` also widens every error that is not
    robust. Fits by NUTS get stacking weights, from leave-one-site-out cross-validation.

    >>> import caperlib as cl
    >>> table, _ = cl.Occupancy.simulate(sites=300, habitat_effect=1.5, seed=1)
    >>> fits = {
    ...     f: cl.Occupancy(table, site="site", response="detected", occupancy=f).fit_ml()
    ...     for f in ["~ 1", "~ habitat"]
    ... }
    >>> low, high = average(fits, "aicc").predict("occupancy", {"habitat": [-1, 1]})["estimate"]
    >>> low < high
    True
    """
    first = require_comparable(fits)
    if len(kinds := {type(fit.model).__name__ for fit in fits.values()}) > 1:
        raise InputError(
            f"The parts of {listing(sorted(kinds))} mean different things, so they can be compared "
            "but not averaged."
        )
    method = str(method or "").lower()
    if method == "kfold":
        raise InputError("K-fold gives no weights, so an average does not take it. Use compare().")
    if first.method == "bayes" and method in ("", "loo"):
        method = "stacking"
    table = compare(fits, method, c_hat=c_hat, **more)
    if first.method == "ml" and c_hat is not None:
        factor = shared_c_hat(fits, c_hat)
        fits = {
            name: fit if fit.errors == "robust" else fit.with_errors(c_hat=factor)
            for name, fit in fits.items()
        }
    return Average(fits, table)


class Average:
    """Fits with their weights; :func:`caperlib.average` makes one.

    Attributes:
        fits: By name.
        table: Their comparison.
        weights: Its column ``weight``.
        members: The fits, in the table's order.
    """

    def __init__(self, fits: Mapping[str, Any], table: pd.DataFrame) -> None:
        self.fits, self.table, self.weights = dict(fits), table, table["weight"]
        self.members = [fits[name] for name in table.index]
        self.model, self.method = self.members[0].model, self.members[0].method
        counted = self.weights[self.weights >= NEGLIGIBLE]
        self._names, self._shares = list(counted.index), (counted / counted.sum()).to_numpy()
        self._counted = [fits[name] for name in self._names]

    @property
    def warnings(self) -> list[str]:
        """Those of the fits that have any weight."""
        return [f"{name}: {text}" for name in self._names for text in self.fits[name].warnings]

    @property
    def caution(self) -> str:
        """What the column ``warning`` says, if some fit with weight is unbounded."""
        names = [name for name in self._names if self.fits[name].unbounded]
        return f"{self.fits[names[0]].caution} under {listing(names)}" if names else ""

    @property
    def coefficients(self) -> pd.DataFrame:
        """``part``, ``term``, ``estimate`` and ``se`` from :meth:`summary`, and any ``warning``."""
        return self.summary().drop(columns=["lower", "upper", "weight"])

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Averaged coefficients, on the link scale, with the ``weight`` of the fits that have each.

        A slope counts as 0 in a fit that lacks it. A standard deviation, or a part that some fits
        lack, is averaged over the fits that have it.
        """
        self._warn_if_coded_differently()
        own = [fit.coefficients.set_index(["part", "term"]) for fit in self._counted]
        names = pd.concat([fit.coefficients[["part", "term"]] for fit in self.members])
        names = names.drop_duplicates()
        names = names.iloc[np.argsort(pd.factorize(names["part"])[0], kind="stable")]
        rows = []
        for part, term in names.itertuples(index=False):
            has = np.array([(part, term) in table.index for table in own])
            slope = not term.startswith(_NOT_SLOPES)
            used = has | [slope and part in fit.model.parts for fit in self._counted]
            tables = [table.reindex([(part, term)], fill_value=0.0) for table in own]
            draws = None
            if self.method == "bayes":
                draws = [
                    fit.draws(part, term)[:, None] if found else np.zeros((1, 1))
                    for fit, found in zip(self._counted, has, strict=True)
                ]
            shares = self._shares * used / (self._shares @ used or np.nan)
            row = self._combine(tables, draws, interval, log=False, shares=shares)
            rows.append(row.assign(weight=self._shares @ has))
        table = beside(names.reset_index(drop=True), pd.concat(rows))
        return table.assign(warning=self.caution) if self.caution else table

    def predict(self, part: str, new: Any = None, *, interval: float = 0.95) -> pd.DataFrame:
        """The average of the fits' predictions: see :meth:`caperlib.fit.Fit.predict`.

        Means and probabilities are averaged on their natural scale. Each is a mean over its fit's
        random effects, so that fits with and without them predict the same thing.
        """
        if lacking := [name for name, fit in self.fits.items() if part not in fit.model.parts]:
            raise InputError(f"There is no part '{part}' in {listing(lacking)}, so no average.")
        tables, draws, labels = [], [], []
        for fit in self._counted:
            own = fit.part(part)
            asked = read_new(own, new)
            # Each model sorts the survey's visits by its own covariates.
            rows = fit.model.prediction_rows(part)[own.labels] if asked is None else asked
            order = np.argsort(rows.index) if asked is None else np.arange(len(rows))
            labels.append(rows.iloc[order])
            tables.append(fit.predictions(part, asked, interval, False, 0, "mean").iloc[order])
            if self.method == "bayes":
                draws.append(fit.mean_predictions(part, asked)[:, order])
        keys = [name for name in labels[0] if all(name in rows for rows in labels)]
        if new is None and not all(rows[keys].equals(labels[0][keys]) for rows in labels):
            raise InputError("The fits' tables differ in their rows. Give the rows to predict.")
        ceiling = 1.0 if own.link == "logit" else None
        return beside(labels[0], self._combine(tables, draws or None, interval, ceiling=ceiling))

    def total(
        self, cells: Any = None, by: totals.By = None, *, interval: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """The average of the fits' totals, with the arguments of :meth:`caperlib.fit.Fit.total`."""
        if cells is None and self.model.state_parts:
            covered = [fit.model.own_cells() for fit in self._counted]
            if len({len(rows) if ha is None else round(ha.sum(), 6) for rows, ha in covered}) > 1:
                raise InputError("The fits cover different sites or areas. Give the cells.")
        each = [totals.total(fit, cells, by, interval=interval, **options) for fit in self._counted]
        first, tables = each[0], [own.results for own in each]
        if not all(own.labels.equals(first.labels) for own in each):
            raise InputError("The fits' totals differ in their strata, or in what they count.")
        draws = None if first.draws is None else [own.draws for own in each]
        return beside(first.labels, self._combine(tables, draws, interval, ceiling=first.ceiling))

    def plot_effect(self, part: str, covariate: str, *, ax: Any = None) -> Any:
        """Plot a part against one covariate, with the others at typical values."""
        from caperlib.plots.fits import plot_effect

        return plot_effect(self, part, covariate, ax=ax)

    def _combine(
        self,
        tables: list[pd.DataFrame],
        draws: list[Any] | None,
        interval: float,
        log: bool = True,
        ceiling: Any = None,
        shares: np.ndarray | None = None,
    ) -> pd.DataFrame:
        """One table from each fit's; the interval is from a mixture of ``draws``, if given."""
        shares = self._shares if shares is None else shares
        estimates, errors = (np.array([own[name] for own in tables]) for name in ("estimate", "se"))
        mean = shares @ estimates
        se = np.sqrt(shares @ (errors**2 + (estimates - mean) ** 2))
        if draws is None or np.isnan(shares).any():
            critical = max(fit.critical(interval) for fit in self._counted) if not draws else np.nan
            results = wald(mean, se, critical, log, ceiling)
        else:
            counts = np.rint(shares * _MIXED_DRAWS).astype(int)
            pairs = zip(draws, counts, strict=True)
            mixed = [own[np.linspace(0, len(own) - 1, n, dtype=int)] for own, n in pairs]
            results = summarise(np.vstack(mixed), interval).assign(estimate=mean, se=se)
            if self.method == "ml":
                results.loc[np.isnan(se), ["lower", "upper"]] = np.nan
        for name, own in zip(self._names[::-1], tables[::-1], strict=True):
            if "warning" in own:
                notes = own["warning"].to_numpy(object)
                earlier = results.get("warning", "")
                results["warning"] = np.where(notes != "", notes + f" under '{name}'", earlier)
        return results

    def _warn_if_coded_differently(self) -> None:
        """A coefficient changes its meaning with the interactions and powers beside it."""
        meanings: dict[tuple[str, str], set[Any]] = {}
        for fit in self._counted:
            for name, part in fit.model.parts.items():
                for term in part.terms:
                    within = {t for t in part.terms if term in t.split(":") or _power_of(term, t)}
                    coding = part.formula.intercept, term == "Intercept" and part.offset.any()
                    curve = getattr(fit.model, "curve", None) if name == "scale" else None
                    meanings.setdefault((name, term), set()).add((*sorted(within), coding, curve))
        if mixed := [f"{part}: {term}" for (part, term), own in meanings.items() if len(own) > 1]:
            warn_user(
                f"The meaning of {listing(mixed, 5)} differs between the fits, by an interaction, "
                "a power, an offset, a curve or the intercept. Report averaged predictions."
            )

    def __repr__(self) -> str:
        tables = self.table.reset_index(), self.summary().drop(columns="warning", errors="ignore")
        texts = [own.to_string(index=False, float_format="{:.3f}".format) for own in tables]
        notes = [f"Warning: {message}" for message in self.warnings]
        return "\n".join([f"Average of {len(self.fits)} fits", texts[0], "", texts[1], *notes])


def _power_of(term: str, other: str) -> bool:
    return other.replace(" ", "").replace("^", "**").startswith(f"I({term}**")

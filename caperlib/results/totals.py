"""The number of animals, or of occupied sites, in a region."""

import ast
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caperlib.core.latent import summarise, without_tail
from caperlib.core.seasons import LinkedSeasons
from caperlib.data.columns import label, listing, match_column
from caperlib.errors import InputError, warn_user
from caperlib.inference.bounds import WIDE
from caperlib.inference.estimates import ON_BOUNDARY, beside
from caperlib.inference.means import doubts_about_means, link_moments, normal_nodes, open_loadings
from caperlib.results.region import layers, read_area, read_cells, stratify

By = str | Sequence[str] | None
_VALUES_AT_ONCE = 2_000_000  # draws times cells
TOO_WIDE = "the data do not bound this total"


class Total(NamedTuple):
    """The two halves of a table of totals, and what an average of such tables needs."""

    labels: pd.DataFrame
    results: pd.DataFrame
    draws: np.ndarray | None  # None if the intervals come from the delta method
    ceiling: np.ndarray | None


class Totals:
    """The expected totals of a region, as a function of rows of ``theta``.

    The arguments are those of :meth:`caperlib.fit.Fit.total`.

    Attributes:
        strata: Which cells each total adds up.
        ceiling: For occupancy, the number of sites in each.
        extra: How many standard normal columns may follow ``theta``, for the error of group size.
    """

    def __init__(
        self, fit: Any, cells: Any = None, by: By = None, area: Any = None, groups: bool = False
    ) -> None:
        self.model = model = fit.model
        if not model.state_parts:
            raise InputError(
                f"A {type(model).__name__} model describes one population, so it cannot predict "
                "other cells. Its total is the number really there: call total() or total(by=...)."
            )
        self.main = model.parts[model.state_parts[0]]
        own, hectares = model.own_cells()
        self.cells = own.reset_index(drop=True) if cells is None else read_cells(model, cells)
        self.rows = {name: model.state_rows(name, self.cells) for name in model.state_parts}
        # Density is converted to a mean per site of average area, so that every row counts sites.
        self.is_density = hectares is not None
        self.site_area = 1.0 if hectares is None else float(hectares.mean())
        self.sites = self._area(area, hectares, cells is None) / self.site_area
        self.strata = stratify(self.cells, by, layers(model))
        self.ceiling = self.sites @ self.strata.members if self.main.link == "logit" else None
        sizes = model.group_size(self.cells, self.strata.by)
        self.quantity = _quantity(self.main.link == "logit", sizes is not None, groups)
        self.sizes = None if groups else sizes
        self.extra = 0 if self.sizes is None else len(self.sizes[1])
        self._check_cells()
        if cells is not None:
            doubts = [doubts_about_means(model.parts[name], x) for name, x in self.rows.items()]
            for message in dict.fromkeys(itertools.chain(*doubts)):
                warn_user(message)
        elif hasattr(model, "survey"):
            _warn_if_left_out(len(model.survey.units) - len(own))

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        step = max(1, _VALUES_AT_ONCE // len(self.cells))
        rng, totals = np.random.default_rng(0), []
        for piece in np.split(theta, range(step, len(theta), step)):
            by_cell = self._mean_per_site(piece, rng) * self.sites * self._group_size(piece)
            totals.append(by_cell @ self.strata.members)
        return np.vstack(totals)

    def _group_size(self, theta: np.ndarray) -> Any:
        if self.sizes is None:
            return 1.0
        noise = theta[:, self.model.parameters.size :]
        return np.maximum(self.sizes[0] + noise @ self.sizes[1], 0) if noise.size else self.sizes[0]

    def _mean_per_site(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each cell's mean over the unknown random effects; by quadrature, unless it is exact."""
        model, main, eta, sds = self.model, self.main.name, {}, {}
        for name, rows in self.rows.items():
            eta[name], variance = link_moments(model, name, rows, theta, rng)
            if name == main and self.main.link == "log":
                eta[name] += variance / 2
            elif variance.any():
                sds[name] = np.sqrt(variance)
        eta[main] += np.log(self.site_area)
        mean: Any = 0.0
        nodes = normal_nodes(7) if len(sds) > 1 else normal_nodes()
        # With no such effects, the product is a single point of weight 1.
        for point in itertools.product(nodes, repeat=len(sds)):
            moved, weight = dict(eta), 1.0
            for name, (z, share) in zip(sds, point, strict=True):
                moved[name] = eta[name] + z * sds[name]
                weight *= share
            mean = mean + weight * model.state_mean(moved)
        return mean

    def _area(self, area: Any, hectares: np.ndarray | None, surveyed: bool) -> np.ndarray:
        if area is None:
            if hectares is not None and not surveyed:
                raise InputError(
                    "Density is per hectare, so a total needs area=: the column of the cells' "
                    "hectares, or one number for them all."
                )
            return np.ones(len(self.cells)) if hectares is None else hectares
        formula = self.main.formula
        nodes = (node for offset in formula.offsets for node in ast.walk(offset))
        offsets = [formula.names.get(node.id, "") for node in nodes if isinstance(node, ast.Name)]
        if isinstance(area, str) and match_column(offsets, area):
            raise InputError(
                f"'{area}' is already in the offset of {self.main.name}, so area= would count it "
                "twice. Leave area out."
            )
        return read_area(self.cells, area)

    def _check_cells(self) -> None:
        """Refuse cells that cannot be predicted, since the total would be wrong."""
        model = self.model
        theta, rng = np.ones((1, model.parameters.size)), np.random.default_rng(0)
        for name, rows in self.rows.items():
            for smooth in model.parts[name].smooths:
                if smooth.points(rows) is None:
                    raise InputError(
                        f"The cells need {listing(smooth.columns)}, for {smooth.name}."
                    )
            with np.errstate(all="ignore"):
                eta, variance = link_moments(model, name, rows, theta, rng)
            if (bad := ~(eta + variance < np.inf)[0]).any():
                row = rows.iloc[bad.argmax()]
                used = [match_column(rows.columns, c) for c in model.parts[name].formula.columns]
                values = ", ".join(f"{c} = {label(row[c])}" for c in used if c)
                raise InputError(
                    f"In {bad.sum():,} of the cells, {name} cannot be predicted; the first has "
                    f"{values}. Fill in their covariates, or remove them."
                )
        if not isinstance(model, LinkedSeasons):
            return
        for term in (term for term in model.parameters.random if term.part.name in self.rows):
            changes = model.survey.season in term.spec.groups and term.part is not self.main
            loadings = open_loadings(term, self.rows[term.part.name])
            if loadings.any() and (changes or (term.grouping.values != 1).any()):
                raise InputError(
                    f"The effect of '{term.name}' changes between seasons, so a total cannot "
                    "average over it. Give each cell one of its levels in the survey."
                )


def total(
    fit: Any,
    cells: Any,
    by: By,
    area: Any = None,
    scatter: bool | None = None,
    groups: bool = False,
    interval: float = 0.95,
    draws: int = 2000,
    seed: int = 0,
) -> Total:
    """See :meth:`caperlib.fit.Fit.total`."""
    if scatter not in (None, True, False):
        raise InputError(f"scatter must be True or False, not {scatter!r}.")
    scatter = not fit.model.state_parts if scatter is None else scatter
    if scatter and cells is None and area is None:
        return _given_the_data(fit, by, groups, interval, draws, seed)
    if scatter and fit.model.state_parts:
        raise InputError(
            "The number really there is estimated only for the surveyed sites. For other cells or "
            "another area, leave scatter out, and the total is the expected number."
        )
    totals, values = Totals(fit, cells, by, area, groups), None
    if fit.method == "ml":
        results = fit.derived(totals, interval, ceiling=totals.ceiling, extra=totals.extra)
    else:
        values = totals(fit.mean_draws(draws, totals.extra, seed))
        results = summarise(values, interval)
    wide = (results["upper"] > WIDE * results["lower"].clip(1)) & (totals.ceiling is None)
    if values is not None and (fit.unbounded or wide.any()):
        results = without_tail(results, values)
    # These totals include a cell that depends on a coefficient with no standard error.
    rows, members = totals.rows[totals.main.name], totals.strata.members
    loose = fit.loose(totals.main.name, rows) @ members[rows.index.to_numpy()] > 0
    notes = np.select([loose | results["lower"].isna(), wide], [ON_BOUNDARY, TOO_WIDE], "")
    if (flagged := (notes != "").sum()) and not fit.unbounded:
        results["warning"] = notes
        warn_user(
            f"The data say too little about {flagged} of these totals: see the column 'warning'. "
            "Merge strata with few detections, simplify the model, or give it informative priors."
        )
    about = pd.DataFrame({"quantity": totals.quantity, "scatter": "left out"}, results.index)
    if area is not None and not totals.is_density:  # The area is then a number of survey sites.
        about["sites"] = totals.sites @ members
    return Total(beside(totals.strata.labels, about), fit.flag(results), values, totals.ceiling)


def _given_the_data(
    fit: Any, by: By, groups: bool, interval: float, draws: int, seed: int
) -> Total:
    """Totals at the surveyed sites, from draws of the hidden states given the data."""
    latent = fit.latent(draws, seed)
    known = ~np.isnan(latent.draws).any(axis=0)
    known |= not known.any()
    _warn_if_left_out(int((~known).sum()))
    strata = stratify(latent.units[known], by, latent.within)
    sized = fit.model.group_size(latent.units[known], strata.by) is not None
    if sized and not groups:
        raise InputError("The scatter is known only for groups. Give groups=True, or leave it out.")
    values = latent.draws[:, known] @ strata.members
    results = summarise(values, interval)
    if latent.warning:
        results = without_tail(results, values).assign(warning=latent.warning)
    quantity = _quantity(latent.name == "occupancy", sized, groups)
    about = pd.DataFrame({"quantity": quantity, "scatter": "included"}, results.index)
    return Total(beside(strata.labels, about), results, values, None)


def _quantity(occupancy: bool, sized: bool, groups: bool) -> str:
    if groups and not sized:
        raise InputError("groups=True needs a survey that noted the size of each group.")
    return "occupied sites" if occupancy else "groups" if groups else "animals"


def _warn_if_left_out(count: int) -> None:
    if count:
        warn_user(f"The total leaves out {count:,} unsurveyed units that lack a covariate.")

"""The Pyrenean tables with readable names and the columns that the models use."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from caperlib.errors import InputError
from caperlib.papers.pyrenees import programme
from caperlib.papers.pyrenees.grid import OUTCOMES

DERIVED = ("period", "extra_observers", "pooled_region", "stratum", "kal", "kil", "ul")


@dataclass(frozen=True)
class Survey:
    """Lek counts, grid searches, the frame of all cells and the detection experiment."""

    counts: pd.DataFrame
    searches: pd.DataFrame
    frame: pd.DataFrame
    simulated: bool
    experiment: pd.DataFrame = field(default_factory=programme.detection_experiment)

    @property
    def checksum(self) -> str:
        """A SHA-256 digest of the four tables' text, which is the same in any version of pandas."""
        text = "".join(
            table.to_csv(index=False, float_format="%.10g", lineterminator="\n")
            for table in (self.counts, self.searches, self.frame, self.experiment)
        )
        return hashlib.sha256(text.encode()).hexdigest()


def add_model_columns(counts: pd.DataFrame) -> pd.DataFrame:
    """Derive periods, pooled regions, strata and type indicators from a table of visits.

    >>> visit = pd.DataFrame({"year": [2013], "observers": 5, "lek_type": "KIL", "region": 4})
    >>> add_model_columns(visit).loc[0, ["period", "stratum", "kil"]].to_dict()
    {'period': 2, 'stratum': 'KIL 2', 'kil': 1}
    """
    _require_pyrenean_design(counts)
    leks = list(zip(counts["lek_type"], counts["region"], strict=True))
    return counts.assign(
        period=(counts["year"] - programme.FIRST_YEAR) // 2 + 1,
        extra_observers=counts["observers"] - 2,
        pooled_region=[programme.POOLED_REGION[kind][region] for kind, region in leks],
        stratum=[programme.stratum(kind, region) for kind, region in leks],
        **{kind.lower(): (counts["lek_type"] == kind).astype(int) for kind in programme.LEK_TYPES},
    )


def _require_pyrenean_design(counts: pd.DataFrame) -> None:
    advice = (
        "The Pyrenean model is built on that programme's types of lek and regions. For other leks, "
        "start from cl.NMixture(table, site='lek', season='year', response='count', "
        "abundance='~ (1 | lek) + (1 | year)')."
    )
    needed = ("lek_type", "region", "year", "observers")
    if lacking := [name for name in needed if name not in counts]:
        raise InputError(f"The table has no column {', '.join(map(repr, lacking))}. {advice}")
    for name, labels in [("lek_type", [*programme.LEK_TYPES]), ("region", [*programme.REGIONS])]:
        if others := counts.loc[~counts[name].isin(labels), name].tolist():
            raise InputError(f"{name} holds {others[0]!r}, which is not one of {labels}. {advice}")
    for name in ("year", "observers"):
        if not pd.api.types.is_numeric_dtype(counts[name]):
            raise InputError(f"{name} must hold numbers, not {counts[name].dtype} values.")


def from_published(
    lekcounts: pd.DataFrame, grid_search: pd.DataFrame, grid_frame: pd.DataFrame
) -> Survey:
    """Translate the three tables of the authors' R package."""
    raw = lekcounts.astype(int)
    counts = pd.DataFrame(
        {
            "lek": raw["lek"],
            "lek_type": raw["type"].map(dict(enumerate(programme.LEK_TYPES, start=1))),
            "region": raw["gr"],
            "unit": raw["natun"],
            "year": raw["year"] + programme.FIRST_YEAR - 1,
            "observers": raw["nbobs"] + 2,
            "count": raw["nbmales"],
        }
    ).sort_values(["lek", "year"], kind="stable", ignore_index=True)

    # The frame's areas are already centred on the searched cells' mean. The searches' are not.
    centre = grid_search["presenceArea"].mean()
    outcome = (grid_search["hasPreviousUL"] + 2 * grid_search["newUL"]).astype(int)
    searches = pd.DataFrame(
        {
            "zone": grid_search["gr"].map(programme.ZONES),
            "area": grid_search["presenceArea"],
            "centred_area": grid_search["presenceArea"] - centre,
            "known_lek": grid_search["presenceKL"].astype(int),
            "late": grid_search["previousSearch"].astype(int),
            "outcome": np.take(OUTCOMES, outcome.to_numpy()),
        }
    ).reset_index(drop=True)
    frame = pd.DataFrame(
        {
            "region": grid_frame["gr"].astype(int),
            "zone": grid_frame["grqf"].map(programme.ZONES),
            "area": (grid_frame["presenceArea"] + centre).clip(0, 1),
            "centred_area": grid_frame["presenceArea"],
            "known_lek": grid_frame["presenceKL"].astype(int),
        }
    ).reset_index(drop=True)
    return Survey(add_model_columns(counts), searches, frame, simulated=False)

"""Fixed facts of the monitoring programme, as Calenge (2021) prints them."""

from typing import Any

import pandas as pd

FIRST_YEAR = 2010
PERIODS = {1: "2010–11", 2: "2012–13", 3: "2014–15", 4: "2016–17", 5: "2018–19"}
REGIONS = {
    1: "western foothills",
    2: "central foothills",
    3: "central high range",
    4: "eastern high range",
    5: "western high range",
}
LEK_TYPES = {"KAL": "known active", "KIL": "known indeterminate", "UL": "unknown"}

# The grid model has two zones. The vignette's text swaps their codes; its data do not.
ZONES = {1: "high range", 2: "foothills"}
ZONE_OF_REGION = {1: "foothills", 2: "foothills", 3: "high range", 4: "high range", 5: "high range"}

# Leks on the 2009 register, counted or not, in regions 1 to 5.
KNOWN_LEKS = {"KAL": (14, 64, 76, 48, 46), "KIL": (6, 80, 102, 32, 96)}

# For the types of lek that are counted less often, several regions share one mean.
POOLED_REGION = {
    "KAL": {1: 1, 2: 2, 3: 3, 4: 4, 5: 5},
    "KIL": {1: 1, 2: 1, 3: 2, 4: 2, 5: 5},
    "UL": {1: 1, 2: 1, 3: 1, 4: 1, 5: 1},
}

OUTLIER = 281


def stratum(lek_type: str, region: int) -> str:
    """Name the group of leks that share a mean number of males.

    >>> stratum("KAL", 4), stratum("KIL", 4), stratum("UL", 4)
    ('KAL 4', 'KIL 2', 'UL 1')
    """
    return f"{lek_type} {POOLED_REGION[lek_type][region]}"


def leks_by_stratum(unknown: Any) -> pd.Series:
    """The number of leks in each stratum, given the number of unknown leks in each region."""
    leks = pd.DataFrame(KNOWN_LEKS, list(REGIONS)).assign(UL=unknown).melt(ignore_index=False)
    return leks["value"].groupby(list(map(stratum, leks["variable"], leks.index))).sum()


def detection_experiment() -> pd.DataFrame:
    """The 16 trial searches for leks that the organisers knew and the observer did not.

    >>> detection_experiment()[["present", "in_sector", "found"]].sum().tolist()
    [31, 17, 12]
    """
    return pd.DataFrame(
        {
            "observer": ["inexperienced"] * 9 + ["experienced"] * 7,
            "present": [5, 2, 2, 1, 2, 4, 2, 1, 3, 1, 0, 1, 3, 2, 1, 1],
            "in_sector": [2, 1, 1, 1, 1, 1, 0, 1, 2, 1, 0, 0, 2, 2, 1, 1],
            "found": [2, 0, 0, 1, 1, 1, 0, 1, 1, 1, 0, 0, 1, 2, 1, 0],
        }
    )

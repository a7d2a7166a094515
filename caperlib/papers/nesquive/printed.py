"""What the paper prints: the design, Table 1, and the numbers of Tables 2 and 3."""

import pandas as pd

from caperlib.resources import printed_table

QUADRATS, VISITS = 10, 4
YEARS = [2011, 2012, 2013, 2014, 2015]
SPECIES = {"chiffchaff": "Chiffchaff", "bonelli_warbler": "Bonelli's warbler"}

# Table 1: quadrats with a detection, by year.
DETECTED = {"chiffchaff": [7, 7, 9, 10, 10], "bonelli_warbler": [10, 9, 6, 3, 0]}

# Each model's name in data/published.csv. The paper writes qt_psi as [q_t, psi], and so on.
MODEL_IDS = {
    "constant": "q_psi",
    "yearly detection": "qt_psi",
    "yearly transitions": "q_psit",
    "both yearly": "qt_psit",
}

# Tables 2 and 3, in the order of the models above. Misprints are kept.
MODEL_PROBABILITIES = {
    "chiffchaff": [0.0008, 0.8269, 0.0016, 0.1707],
    "bonelli_warbler": [0.02, 0.52, 0.03, 0.43],
}
# Section 5.2, under yearly detection.
P_VALUES = {"chiffchaff": 0.19, "bonelli_warbler": 0.21}


def result_id(species: str, quantity: str, model: str | None = None) -> str:
    """The id of a printed value.

    Examples
    --------
    >>> result_id("bonelli_warbler", "decline", "both yearly")
    'nesquive.bonelli.decline.qt_psit'
    """
    parts = ["nesquive", species.split("_")[0], quantity]
    return ".".join([*parts, MODEL_IDS[model]] if model else parts)


def by_model(species: str, quantity: str) -> pd.Series:
    """A column of Table 2 or 3 as printed, such as ``"evidence"`` or ``"decline"``."""
    values = printed_table("published").set_index("id")["published"]
    column = {model: values[result_id(species, quantity, model)] for model in MODEL_IDS}
    return pd.Series(column, name=quantity).rename_axis("model")

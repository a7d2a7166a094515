"""The numbers that exercises ask for: a solution states one, and a student checks theirs."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from caperlib.book.kit import display
from caperlib.book.ledger import edition
from caperlib.data import datasets
from caperlib.errors import InputError
from caperlib.resources import project_root


def _one_number(value: Any, what: str) -> float:
    """The number in ``value``, which may be a NumPy, pandas or xarray object of size one."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not a {type(value).__name__}.") from None
    if values.size != 1:
        raise InputError(f"{what} must be one number, and this is {values.size} of them.")
    if not math.isfinite(number := values.item()):
        raise InputError(f"{what} must be a finite number, not {value}.")
    return number


def _text(value: float, within: float = math.inf) -> str:
    """A value as text, with enough digits that its rounding error is far below ``within``."""
    if value == round(value):
        return f"{value:,.0f}"
    needed = math.ceil(math.log10(abs(value) / within)) + 1 if 0 < within < math.inf else 0
    return display.number(value, max(3, needed))


def state(
    exercise: int, value: Any, within: float, seed: int, what: str, mistakes: Mapping[str, Any]
) -> None:
    """Show the answer to an exercise, in a form that the stored edition can keep."""
    if not isinstance(exercise, Integral) or exercise < 1:
        raise InputError(f"An exercise is numbered 1, 2, 3 and so on, not {exercise!r}.")
    number = _one_number(value, f"The answer to exercise {exercise}")
    if (within := _one_number(within, "within=")) < 0:
        raise InputError(f"within= is a distance, so it cannot be {within}.")
    text = _text(number, within) + (f", give or take {within:g}" if within else "")
    entry: dict[str, Any] = {"value": number, "within": within, "seed": int(seed)}
    if what:
        entry["what"] = what
    if mistakes:
        entry["mistakes"] = {
            hint: float(f"{_one_number(wrong, hint):.10g}") for hint, wrong in mistakes.items()
        }
    html = f'<p class="answer"><b>Answer:</b> {text}.</p>'
    display.show_html(html, f"Answer: {text}.", answer={"exercise": int(exercise), **entry})


def agrees(number: float, entry: dict[str, Any]) -> bool:
    """Whether a number is close enough to a stored answer, allowing for that answer's rounding."""
    return abs(number - entry["value"]) <= entry["within"] + 1e-9 * abs(entry["value"])


def _hint(number: float, entry: dict[str, Any]) -> str:
    """The hint for the nearest of the mistakes that the chapter lists, or for a wrong scale."""
    foreseen = entry.get("mistakes", {})
    for hint in sorted(foreseen, key=lambda hint: abs(foreseen[hint] - number)):
        if agrees(number, entry | {"value": foreseen[hint]}):
            return str(hint)
    with np.errstate(over="ignore"):
        converted = {
            "Is it a percentage? Give it as a proportion.": number / 100,
            "Is it a proportion? Give it as a percentage.": number * 100,
            "Is it on the logit scale? Turn it into a probability.": 1 / (1 + np.exp(-number)),
            "Is it on the log scale? Take its exponential.": np.exp(number),
            "Check its sign, or which of two numbers you took from the other.": -number,
        }
    for hint, value in converted.items():
        if agrees(value, entry) and entry["within"] < abs(entry["value"]):
            return hint
    wanted = f"The exercise asks for {entry['what']}." if "what" in entry else ""
    return (
        f"{wanted or 'Check which quantity is asked for, and on which scale.'} If you have "
        "changed or rerun cells above, restart the kernel and run them once, in order."
    )


def judge(chapter: str, exercise: int, value: Any, seed: int, stand_in: bool) -> tuple[str, str]:
    """A verdict on a student's number, and its reason. Neither reveals the answer."""
    if value is None or value is ...:
        return "Not answered yet", "Put your number in place of None, and run this cell again."
    number = _one_number(value, "Your answer")
    entry = edition.answers(project_root(), chapter).get(str(exercise))
    if entry is None:
        return "Not checked", (
            f"This copy of the book has no key for exercise {exercise}. "
            "Compare your work with the solution on the chapter's page."
        )
    missing = [name for name in entry["needs"] if not datasets.available(name, download=False)]
    if missing or stand_in:
        return "Not checked", (
            "The key was made from the real data, which this notebook lacks. "
            f"Run '{' '.join(['caperlib data fetch', *missing])}', then the notebook from the top."
        )
    within = entry["within"]
    close = agrees(number, entry)
    near = f"within {within:g} of" if within else "equal to"
    finding = f"{_text(number, within)} is {'' if close else 'not '}{near} the key."
    if seed != entry["seed"]:
        return "Not checked", (
            f"The key was made with seed {entry['seed']} and yours is {seed}, so it does not "
            f"apply to anything simulated. If the exercise uses no simulated data: {finding}"
        )
    return ("Correct", finding) if close else ("Not yet", f"{finding} {_hint(number, entry)}")

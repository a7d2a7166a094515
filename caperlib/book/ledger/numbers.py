"""The numbers that a chapter shows, their Monte Carlo slack, and whether a rerun confirms them.

A chapter is run several times on the same data, with other random numbers for its samplers alone.
A number's *slack* is the interval in which its value in a further run would lie, with probability
``COVERAGE``. It is Student's prediction interval, from the mean and spread of the unrounded values.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import unescape
from statistics import fmean, stdev
from typing import Any

COVERAGE = 0.999
# A few runs can agree closely by chance, and a further one then lies a little outside their slack.
# A move is small if it is within SMALL_SLACKS times the slack, or SMALL_SHARE of the value.
SMALL_SLACKS, SMALL_SHARE = 2, 0.05
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
HELD_VALUE = re.compile(r' data-value="([^"]*)"')
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.(\d+))?(?:e([-+]?\d+))?")

Output = dict[str, Any]
# By label, the ends of each number's interval; None if the words themselves vary by chance.
Slack = dict[str, list[list[float]] | None]


def build_notes(output: Output) -> dict[str, Any]:
    """The metadata that ``display.show_html`` attached to an output, for the build to use."""
    return output.get("metadata", {}).get("caperlib", {})


@dataclass(frozen=True)
class Number:
    """A number as it is printed, the size of its last digit, and its value before rounding."""

    printed: float
    unit: float
    value: float


@dataclass(frozen=True)
class Item:
    """A piece of computed text, such as a table's cell. ``words`` has # for each number."""

    text: str
    words: str
    numbers: list[Number]

    @classmethod
    def of(cls, text: str, unrounded: Sequence[float] = ()) -> "Item":
        """Find the numbers in ``text``, and match each to the value that it was rounded from.

        Examples
        --------
        >>> Item.of("a fall of 7.0%", [-0.07012]).numbers[0].value
        7.012
        """
        plain = re.sub(r" × 10(?=[⁻⁰¹²³⁴-⁹])", "e", text).translate(_LOWERED)
        numbers = []
        for found in _NUMBER.finditer(plain):
            printed = float(found[0].replace(",", ""))
            unit = 10.0 ** min(int(found[2] or 0) - len(found[1] or ""), 300)
            scaled = (float(f"{x * by:.9g}") for by in (1, -1, 100, -100) for x in unrounded)
            value = next((x for x in scaled if abs(x - printed) <= 0.501 * unit), printed)
            numbers.append(Number(printed, unit, value))
        return cls(text, _NUMBER.sub("#", plain), numbers)


def _text(html: str) -> str:
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def _cells(html: str) -> Iterator[tuple[str, Item]]:
    """A table's cells. Rows can change order, so their first cells label them if those differ."""
    headings = [_text(cell) for cell in re.findall(r"<th\b.*?</th>", html)]
    rows = [re.findall(r"<td\b.*?</td>", row) for row in re.findall(r"<tr><td.*?</tr>", html)]
    names = [f"row {number}" for number, _ in enumerate(rows, start=1)]
    for width in (3, 2, 1):
        leading = [", ".join(map(_text, row[:width])) for row in rows]
        is_text = all('class="number"' not in cell for row in rows for cell in row[:width])
        names = leading if is_text and len(set(leading)) == len(rows) else names
    for name, row in zip(names, rows, strict=True):
        for heading, cell in zip(headings, row, strict=True):
            held = [float(value) for value in HELD_VALUE.findall(cell.partition(">")[0])]
            yield f"{name}, {heading}", Item.of(_text(cell), held)


def _labelled(outputs: Sequence[Output]) -> Iterator[tuple[str, Item]]:
    tables = 0
    for output in outputs:
        about, data = build_notes(output), output.get("data", {})
        html = data.get("text/html", "")
        if about.keys() & {"notice", "recorded", "verdicts"}:
            continue  # these are warnings, or are read from the records at rendering
        if "prose" in about:
            for entry in about["prose"]:
                yield entry["expression"], Item.of(entry["text"], entry.get("values", ()))
        elif answer := about.get("answer"):
            yield f"exercise {answer['exercise']}", Item.of(_text(html), [answer["value"]])
        elif "figure" in about:
            yield "caption", Item.of(about["figure"]["caption"])
        elif '<div class="caperlib-table">' in html:
            tables += 1
            yield f"table {tables}", Item.of(_text(re.sub(r"<table>.*</table>", "", html)))
            yield from ((f"table {tables}, {label}", item) for label, item in _cells(html))
        else:
            text = _text(html) or data.get("text/plain") or output.get("text", "")
            yield from (("output", Item.of(" ".join(line.split()))) for line in text.splitlines())


def items(outputs: Sequence[Sequence[Output]]) -> dict[str, Item]:
    """All the computed text in the outputs of a chapter's cells, each with a unique label."""
    seen: Counter[str] = Counter()
    found = {}
    for label, item in _labelled([output for cell in outputs for output in cell]):
        seen[label] += 1
        found[label if seen[label] == 1 else f"{label} ({seen[label]})"] = item
    return found


def _interval(numbers: Sequence[Number]) -> list[float]:
    from scipy.special import stdtrit

    values, runs = [number.value for number in numbers], len(numbers)
    half = stdtrit(runs - 1, (1 + COVERAGE) / 2) * stdev(values) * math.sqrt(1 + 1 / runs)
    unit = numbers[0].unit
    if all(n.value == n.printed for n in numbers) and max(values) - min(values) < 1.5 * unit:
        # Only rounded values are known, and their spread comes from the rounding.
        half = min(half, 2 * unit)
    return [float(f"{fmean(values) + side * half:.7g}") for side in (-1, 1)]


def measure(runs: Sequence[dict[str, Item]]) -> Slack:
    """The slack of every item of the first run that is not the same in the others."""
    slack: Slack = {}
    for label, first in runs[0].items():
        own = [run[label] for run in runs if label in run and run[label].words == first.words]
        if len(own) < len(runs):
            slack[label] = None
        elif any(item.numbers != first.numbers for item in own):
            series = zip(*(item.numbers for item in own), strict=True)
            slack[label] = [_interval(numbers) for numbers in series]
    return slack


def carried_over(slack: Slack, run: dict[str, Item]) -> Slack:
    """An old slack for a new run. An interval that misses its number is moved to centre on it."""

    def around(number: Number, ends: list[float]) -> list[float]:
        if ends[0] <= number.value <= ends[1]:
            return ends
        return [float(f"{number.value + side * (ends[1] - ends[0]) / 2:.7g}") for side in (-1, 1)]

    return {
        label: list(map(around, run[label].numbers, intervals)) if intervals else intervals
        for label, intervals in slack.items()
        if label in run and (not intervals or len(intervals) == len(run[label].numbers))
    }


@dataclass
class Comparison:
    """How a rerun compares with a stored page. The counts are of numbers.

    ``sampled`` counts the confirmed numbers that have Monte Carlo error, and ``unchecked`` those in
    text whose words vary by chance. ``moved`` has a sentence for each item that is not confirmed.
    ``small`` counts the items that moved only a little, and ``varying`` those that have a slack.
    """

    varying: int = 0
    small: int = 0
    confirmed: int = 0
    sampled: int = 0
    unchecked: int = 0
    moved: list[str] = field(default_factory=list)

    @property
    def fails(self) -> bool:
        """Whether more has moved than chance explains."""
        large = len(self.moved) - self.small
        return large > min(self.varying // 20, 2) or self.small > 3 + self.varying // 50


def _is_confirmed(old: Number, new: Number, ends: Sequence[float], samples: bool) -> bool:
    # Two roundings of nearly the same value can differ by one unit, but a count is exact.
    rounding = 0 if old.unit == 1 and not samples and new.value == new.printed else old.unit
    inside = bool(ends) and ends[0] <= new.value <= ends[1]
    return inside or abs(new.printed - old.printed) <= 1.001 * rounding


def _is_small_move(old: Number, new: Number, ends: Sequence[float]) -> bool:
    if not ends:
        return False
    reach = max(SMALL_SLACKS * (ends[1] - ends[0]) / 2, SMALL_SHARE * abs(old.value), old.unit)
    return abs(new.value - fmean(ends)) <= reach


def compare(stored: dict[str, Item], slack: Slack, rerun: dict[str, Item]) -> Comparison:
    """Compare a rerun with the stored items and their slack."""
    result = Comparison(varying=len(slack))
    for label, old in stored.items():
        new, intervals = rerun.get(label), slack.get(label, [[]] * len(old.numbers))
        if new and new.text == old.text:
            agrees = True
        elif intervals is None:
            result.unchecked += len(old.numbers)
            continue
        else:
            same_words = new is not None and new.words == old.words
            triples = zip(old.numbers, new.numbers if new else [], intervals, strict=False)
            outside = [triple for triple in triples if not _is_confirmed(*triple, bool(slack))]
            agrees = same_words and not outside
            if same_words and outside:
                result.small += all(_is_small_move(*triple) for triple in outside)
        if agrees:
            result.confirmed += len(old.numbers)
            result.sampled += len(old.numbers) * (label in slack)
        else:
            now = f"is now “{new.text[:200]}”" if new else "is gone"
            ends = ", ".join("{:.4g} to {:.4g}".format(*ends) for ends in intervals or [] if ends)
            sentence = f"{label}: “{old.text[:200]}” {now}"
            result.moved.append(f"{sentence} (slack: {ends})" if ends else sentence)
    return result

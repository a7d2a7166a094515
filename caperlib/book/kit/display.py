"""Tables, figures and notices that read well both in Jupyter and on the built page."""

import base64
import io
import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from caperlib.book.ledger.numbers import RAISED
from caperlib.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Format = str | Callable[[Any], str]
Formats = Format | Mapping[Any, Format] | None

STAND_IN = "Simulated stand-in, not the real data"
DPI = 150
TALL_ROWS = 30  # a longer table scrolls in its own box
_MATHS = re.compile(r"\$([^$]+)\$")


def readable(text: str) -> str:
    """A formatted number without E notation, and without a sign on zero.

    Examples
    --------
    >>> readable("5.0e-05"), readable("1.2e+03"), readable("5.06e-10"), readable("+0%")
    ('0.000050', '1,200', '5.06 × 10⁻¹⁰', '0%')
    """
    if found := re.fullmatch(r"([-+]?[\d.]+)e([-+]?\d+)", text):
        if -6 <= (power := int(found[2])) < 9:
            return f"{Decimal(text):,f}"
        return f"{found[1]} × 10{str(power).translate(RAISED)}"
    return text[1:] if re.fullmatch(r"[-+]0(\.0+)?%?", text) else text


def number(value: float, digits: int = 3) -> str:
    """Round to ``digits`` significant figures, but never drop a digit before the point.

    Examples
    --------
    >>> number(1871.789), number(0.07213), number(5.0582e-10)
    ('1,872', '0.0721', '5.06 × 10⁻¹⁰')
    """
    if value == 0 or not math.isfinite(value):
        return f"{abs(value) if value == 0 else value:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return readable(f"{value:.{digits - 1}e}")
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def as_text(value: Any) -> str:
    """A value as prose shows it. Whole numbers get no commas, since they may be years."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral | str):
        return str(value)
    if isinstance(value, Real):
        return number(float(value))
    raise InputError(f"Prose can show a number or text, not a {type(value).__name__}.")


def _markup(text: object, maths: bool) -> str:
    safe = escape(str(text))
    return _MATHS.sub(r'<span class="math">\\(\1\\)</span>', safe) if maths else safe


def _column_format(column: pd.Series) -> Callable[[Any], str]:
    """One number of decimals for a whole column, so that the decimal points line up."""
    if not pd.api.types.is_float_dtype(column):
        return lambda value: as_text(value) if isinstance(value, Real | np.bool_) else str(value)
    values = column.dropna().to_numpy(float)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if np.all(sizes == np.round(sizes)):
        return "{:.0f}".format
    if np.median(sizes) < 1e-3 or sizes.max() > 1e3 * np.median(sizes):
        return number
    decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 3))
    return f"{{:z,.{decimals}f}}".format


def _kind_of(cells: list[str]) -> str:
    """The style of a column of text: numbers align right, and long text gets more width."""
    if all(re.fullmatch(r"[-+–−\d.,e%]*( × 10\S+)?", cell) for cell in cells):
        return "number"
    return "long" if max(map(len, cells)) > 30 else "text"


def _held(value: Any) -> str:
    return f' data-value="{value:.9g}"' if isinstance(value, float | np.floating) else ""


def table_html(
    table: pd.DataFrame | pd.Series,
    caption: str = "",
    *,
    formats: Formats = None,
    index: bool | None = None,
    maths: bool = False,
    unrounded: pd.DataFrame | None = None,
) -> str:
    """A table as one line of HTML, with all its text escaped. See ``Chapter.table``.

    A cell also holds its unrounded value, from which the build measures Monte Carlo error.
    ``unrounded`` gives these values for columns that are already formatted as text.
    """
    frame = table.to_frame(table.name or "value") if isinstance(table, pd.Series) else table
    if index is None:
        index = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    columns: list[tuple[str, str, list[str], list[Any]]] = []
    for level, name in enumerate(frame.index.names if index else []):
        labels = [str(label) for label in frame.index.get_level_values(level)]
        columns.append((str(name or ""), _kind_of(labels), labels, labels))
    for name, column in frame.items():
        chosen = formats.get(name) if isinstance(formats, Mapping) else formats
        numeric = pd.api.types.is_numeric_dtype(column) and column.dtype != bool
        if not isinstance(formats, Mapping):  # one format for all: it is meant for estimates
            chosen = chosen if pd.api.types.is_float_dtype(column) else None
            chosen = ".3f" if chosen and name == "r_hat" else chosen
        chosen = chosen or _column_format(column)
        if isinstance(chosen, str):
            chosen = (chosen if "{" in chosen else f"{{:{chosen}}}").format
        cells = ["–" if pd.isna(value) is True else chosen(value) for value in column]
        cells = [readable(str(cell)) for cell in cells] if numeric else cells
        values = list(column if unrounded is None else unrounded.get(name, column))
        heading = ", ".join(str(p) for p in name if p != "") if isinstance(name, tuple) else name
        columns.append((str(heading), "number" if numeric else _kind_of(cells), cells, values))

    head = "".join(
        f'<th scope="col" class="{kind}">{_markup(name, maths)}</th>' for name, kind, *_ in columns
    )
    rows = (
        "".join(
            f'<td{_held(values[row])} class="{kind}">{_markup(cells[row], maths)}</td>'
            for _, kind, cells, values in columns
        )
        for row in range(len(frame))
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    title = f'<p class="table-caption">{_markup(caption, True)}</p>' if caption else ""
    box = "table-scroll tall" if len(frame) > TALL_ROWS else "table-scroll"
    return (
        f'<div class="caperlib-table">{title}<div class="{box}" tabindex="0">'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div></div>"
    ).replace("\n", " ")


def notes_html(notes: list[str]) -> str:
    """The numbered notes that go under a table."""
    items = "".join(f"<li>{_markup(note, True)}</li>" for note in notes)
    return f'<ol class="table-notes">{items}</ol>'.replace("\n", " ") if notes else ""


def notice_html(title: str, text: str, tone: str = "note") -> str:
    """A boxed notice; ``tone`` is ``note`` or ``warning``."""
    # Jupyter lacks the site's style sheet, so the border is given inline.
    edge = (
        f"border-left: 4px solid {'#0072b2' if tone == 'note' else '#e69f00'}; padding-left: .6rem"
    )
    return (
        f'<div class="admonition {tone}" style="{edge}">'
        f'<p class="admonition-title"><b>{escape(title)}</b></p>'
        f"<p>{escape(text)}</p></div>"
    ).replace("\n", " ")


def missing_text(dataset: str) -> str:
    """What to tell a reader whose build lacks a data set."""
    return (
        f"The data set '{dataset}' was not available when this page was built. "
        f"Run 'caperlib data fetch {dataset}' and build again to use it."
    )


def show_html(html: str, plain: str, **for_the_build: Any) -> None:
    """Display HTML in a notebook, and ``plain`` in a terminal."""
    from IPython.display import display

    bundle = {"text/html": html, "text/plain": plain}
    display(bundle, raw=True, metadata={"caperlib": for_the_build})


def show_notice(title: str, text: str, tone: str = "note") -> None:
    """Display a boxed notice."""
    show_html(notice_html(title, text, tone), f"{title}: {text}", notice=title)


def figure_of(plot: Any) -> "Figure":
    """The figure behind axes, a seaborn grid, or a plot of either version of ArviZ."""
    if hasattr(plot, "viz"):  # ArviZ 1 returns a collection of plots
        plot = plot.viz["figure"].item()
    elif isinstance(plot, np.ndarray | list | tuple):  # ArviZ 0 returns its axes
        plot = next((axes for axes in np.ravel(plot) if axes is not None), None)
    if not hasattr(plot, "figure"):
        raise InputError(f"A figure must be drawn by matplotlib; this is a {type(plot).__name__}.")
    return plot.figure


def _without_markup(caption: str) -> str:
    """A caption without its Markdown, which Jupyter would show as raw text inside HTML.

    Examples
    --------
    >>> _without_markup("A {term}`lek` in [the *first* chapter](a.ipynb), by `pm.sample`.")
    'A lek in the first chapter, by pm.sample.'
    """
    caption = re.sub(r"\[([^][]*)\]\([^)\s]*\)", r"\1", caption)
    caption = re.sub(r"\{numref\}`[^`]+`", "another figure", caption)
    caption = re.sub(r"(?:\{[\w:]+\})?`([^`]+)`", r"\1", caption)
    return re.sub(r"(?<![\w^*])(\*{1,2})(\w[^*$]*)\1", r"\2", caption)


def _png(figure: "Figure") -> str:
    """Close a figure, and return it as a PNG file in base 64."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, bbox_inches="tight")
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def show_chart(specification: dict[str, Any], still: "Figure", caption: str) -> None:
    """Display a chart, which JupyterLab draws itself. Other editors show the still figure."""
    from IPython.display import display

    bundle = {"application/vnd.vegalite.v5+json": specification, "image/png": _png(still)}
    display(bundle, raw=True, metadata={"image/png": {"width": round(still.get_figwidth() * 100)}})
    text = f"{_without_markup(caption)} If you see no sliders, open this notebook in JupyterLab."
    show_html(f"<p>{escape(text)}</p>", text)


def show_figure(figure: "Figure", caption: str, alt: str, name: str | None, **more: Any) -> None:
    """Display a figure with its caption and alt text, and close it."""
    if not caption.strip() or not alt.strip():
        raise InputError("A figure needs both a caption and alt text.")
    png, width = _png(figure), round(figure.get_figwidth() * 100)
    html = (
        f'<figure><img src="data:image/png;base64,{png}" alt="{escape(alt)}" width="{width}">'
        f"<figcaption>{escape(_without_markup(caption))}</figcaption></figure>"
    )
    about = {"caption": caption, "alt": alt, "name": name, "width": width}
    show_html(html, caption, figure=about, **more)

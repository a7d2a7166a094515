"""Pieces of an HTML page that needs no other file. Every function escapes the text it is given."""

import base64
import html
import io
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

from caperlib.data.columns import label

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 50rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7em; line-height: 1.2 }
h2 { font-size: 1.25em; margin-top: 1.8em; border-bottom: 1px solid #bbb; break-after: avoid }
.scroll { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-size: .88em; min-width: 60% }
caption, figcaption { text-align: left; color: #444; font-size: 14px; padding: .3em 0 }
th, td { text-align: left; vertical-align: top; padding: .2em .9em .2em 0 }
thead th { border-bottom: 1px solid #555; vertical-align: bottom }
tbody tr { border-bottom: 1px solid #e4e4e4 }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number, tbody th { white-space: nowrap }
.warnings { border-left: 5px solid #e69f00; background: #fdf6e7; padding: .6em 1em .6em 2em }
figure { margin: 1em 0 }
img { max-width: 100% }
pre { white-space: pre-wrap; overflow-wrap: anywhere; font-size: .82em; background: #f5f5f5;
  padding: .7em }
@page { margin: 18mm }
@media print {
  body { font-size: 10.5pt; max-width: none; margin: 0; padding: 0 }
  caption, figcaption { font-size: 9.5pt; break-after: avoid }
  .scroll { overflow: visible }
  figure, tr, li, pre, .short { break-inside: avoid }
}
"""
# Even if some text were left unescaped, the browser would run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEADINGS = {
    "se": "Standard error",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "r_hat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "c_hat": "c-hat",
    "c_hat_se": "Monte Carlo error of c-hat",
    "p_value": "p-value",
    "aic": "AIC",
    "aicc": "AICc",
    "qaic": "QAIC",
    "qaicc": "QAICc",
    "loglik": "Log-likelihood",
} | {
    name: name.capitalize()
    for name in ("estimate", "part", "term", "statistic", "observed", "simulated", "weight")
}
_FORMATS = dict.fromkeys(["aic", "aicc", "qaic", "qaicc", "loglik", "elpd", "p_value"], ",.2f")
_FORMATS |= dict.fromkeys(["weight", "chance", "power", "r_hat"], ".3f")


def text(value: object) -> str:
    """Escaped, with a mark in place of each control character."""
    shown = (c if c == "\n" or unicodedata.category(c)[0] != "C" else "?" for c in str(value))
    return html.escape("".join(shown))


def number(value: float) -> str:
    """Three significant digits, and all the digits before the point.

    >>> [number(x) for x in (0.5, 13263.15, 0.000012, 0, float("nan"))]
    ['0.500', '13,263', '1.2e-05', '0', '–']
    """
    if not math.isfinite(value):
        return "–"
    if value % 1 == 0 and abs(value) < 1e12:
        return f"{value:z,.0f}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.1e}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(float(f'{value:.3g}')))))}f}"


def tag(name: str, content: object) -> str:
    """A paragraph, a heading or a block of code."""
    return f"<{name}>{text(content)}</{name}>"


def items(lines: Iterable[str], kind: str = "plain") -> str:
    """A list, or nothing if there are no lines."""
    body = "".join(tag("li", line) for line in lines)
    return body and f'<ul class="{kind}">{body}</ul>'


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    """A table with a heading at the start of each row."""
    rows = (f'<tr><th scope="row">{text(name)}</th>{tag("td", own)}</tr>' for name, own in pairs)
    return f'<div class="scroll"><table><tbody>{"".join(rows)}</tbody></table></div>'


def table(frame: pd.DataFrame, caption: str) -> str:
    """A table without its index. Columns before ``estimate`` are labels, and are not rounded."""
    names = list(frame.columns)
    labels = names.index("estimate") if "estimate" in names else 0
    head, columns = "", []
    for at, (name, column) in enumerate(frame.items()):
        numeric = at >= labels and column.dtype.kind in "iuf"
        kind, own = ' class="number"' if numeric else "", _FORMATS.get(str(name))
        head += f'<th scope="col"{kind}>{text(_HEADINGS.get(str(name), name))}</th>'
        columns.append([f"<td{kind}>{text(_cell(x, numeric, own))}</td>" for x in column])
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    classes = "scroll short" if len(frame) < 16 else "scroll"  # A short table prints on one page.
    return (
        f'<div class="{classes}"><table>{tag("caption", caption)}'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _cell(value: Any, numeric: bool, spec: str | None) -> str:
    if pd.isna(value):
        return "–"
    if numeric:
        return format(value, spec) if spec else number(value)
    return label(value)


def figure(drawn: Any, caption: str) -> str:
    """A Matplotlib figure, or its axes, held inside the page. The figure is closed."""
    drawn, png = drawn.figure, io.BytesIO()
    drawn.savefig(png, format="png", dpi=150)
    plt.close(drawn)
    return (
        f'<figure><img src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}" '
        f'alt="{text(caption)}" width="{drawn.get_figwidth() * 100:.0f}">'
        f"{tag('figcaption', caption)}</figure>"
    )


def document(title: str, sections: Mapping[str, Iterable[str]]) -> str:
    """The page. Each section is a heading and its pieces; an empty one is left out."""
    bodies = {heading: "\n".join(filter(None, pieces)) for heading, pieces in sections.items()}
    body = "\n".join(f"{tag('h2', heading)}\n{own}" for heading, own in bodies.items() if own)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"<body><main>{tag('h1', title)}\n{body}\n</main></body></html>\n"
    )

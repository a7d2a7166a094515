"""A chart with sliders. Vega-Lite draws it, and matplotlib draws a still figure for other uses.

Python computes a frame for every setting of the sliders, so the browser only picks one.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from caperlib.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Axis = tuple[str, float, float]  # its title and its ends


@dataclass(frozen=True)
class Slider:
    """One argument of a chart's ``frame``, and the values that it can take."""

    name: str
    label: str
    low: float
    high: float
    step: float
    start: float

    @property
    def values(self) -> list[float]:
        return np.arange(self.low, self.high + self.step / 2, self.step).round(6).tolist()


@dataclass(frozen=True)
class Frame:
    """What one setting shows: a line (x, y) or a band (x, low, high), a dot, and a sentence."""

    curve: dict[str, np.ndarray]
    point: tuple[float, float]
    reading: str
    level: float | None = None  # the height of a dashed line


@dataclass(frozen=True)
class Chart:
    """A chart. ``compared`` names a slider, and the values of it that the still figure shows."""

    frame: Callable[..., Frame]
    sliders: list[Slider]
    x: Axis
    y: Axis
    compared: tuple[str, list[float]]
    caption: str
    alt: str

    def figure(self) -> "Figure":
        """The still figure, with the other sliders where they start."""
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator

        figure, ax = plt.subplots(figsize=(style.WIDTH, 3.4))
        name, values = self.compared
        start = {slider.name: slider.start for slider in self.sliders}
        for value, dashes in zip(values, itertools.cycle([":", "-", "-."])):
            frame = self.frame(**start | {name: value})
            if "y" in frame.curve:
                ax.plot(frame.curve["x"], frame.curve["y"], dashes, label=f"{value:g}")
            else:
                ax.fill_between("x", "low", "high", data=frame.curve, alpha=0.7, label=f"{value:g}")
            ax.plot(*frame.point, "o", color=style.INK)
        if frame.level is not None:
            ax.axhline(frame.level, color=style.TRUTH, linestyle="--", linewidth=1.2)
        fixed = "; ".join(f"{s.label}: {s.start:g}" for s in self.sliders if s.name != name)
        ax.set(xlabel=self.x[0], xlim=self.x[1:], ylabel=self.y[0], ylim=self.y[1:], title=fixed)
        ax.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
        ax.legend(title=next(s.label for s in self.sliders if s.name == name))
        return figure

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for values in itertools.product(*(slider.values for slider in self.sliders)):
            setting = {s.name: value for s, value in zip(self.sliders, values, strict=True)}
            frame = self.frame(**setting)
            curve = {name: np.round(line, 4).tolist() for name, line in frame.curve.items()}
            x, y = np.round(frame.point, 4).tolist()
            rest = {"dot_x": x, "dot_y": y, "level": frame.level, "reading": frame.reading}
            rows.append(setting | curve | rest)
        return rows

    def specification(self) -> dict[str, Any]:
        """The chart in Vega-Lite, with all its data."""

        def channel(field: str, axis: Axis) -> dict[str, Any]:
            scale = {"domain": axis[1:], "nice": False}
            return {"field": field, "type": "quantitative", "title": axis[0], "scale": scale}

        rows = self._rows()
        curve: dict[str, Any] = {"x": channel("x", self.x)}
        if band := "low" in rows[0]:
            curve |= {"y": channel("low", self.y), "y2": {"field": "high"}}
        else:
            curve |= {"y": channel("y", self.y)}
        layers = [
            {
                "transform": [{"flatten": ["x", "low", "high"] if band else ["x", "y"]}],
                "mark": {"type": "area" if band else "line", "color": style.ESTIMATE, "clip": True},
                "encoding": curve,
            },
            {
                "mark": {"type": "rule", "color": style.TRUTH, "strokeDash": [6, 4]},
                "encoding": {"y": channel("level", self.y)},
            },
            {
                "mark": {"type": "circle", "color": style.INK, "size": 70, "opacity": 1},
                "encoding": {"x": channel("dot_x", self.x), "y": channel("dot_y", self.y)},
            },
        ]
        sliders = [
            {
                "name": f"set_{s.name}",
                "value": s.start,
                "bind": {"input": "range", "min": s.low, "max": s.high, "step": s.step}
                | {"name": s.label},
            }
            for s in self.sliders
        ]
        chosen = " && ".join(f"abs(datum.{s.name} - set_{s.name}) < 1e-6" for s in self.sliders)
        return {
            "description": self.alt,
            "width": "container",
            "height": 280,
            "params": sliders,
            "data": {"name": "frames", "values": rows},
            "transform": [{"filter": chosen}],
            "layer": layers if rows[0]["level"] is not None else layers[::2],
            "config": {
                # About one label to 70 pixels, so that they stay apart on a phone.
                "axisX": {"tickCount": {"expr": "min(8, ceil(width / 70))"}, "labelSeparation": 8},
                "area": {"opacity": 0.6},
                "axis": {"labelFontSize": 12, "titleFontSize": 13, "titleFontWeight": "normal"},
                "view": {"stroke": None},
            },
        }

    def for_jupyterlab(self) -> dict[str, Any]:
        """The chart at a fixed width. It includes the sentence that a script adds on the site."""
        specification = self.specification()
        place = {"x": 0, "y": -14, "align": "left", "fontSize": 13}
        reading = {"mark": {"type": "text", **place}, "encoding": {"text": {"field": "reading"}}}
        return specification | {"width": 600, "layer": [*specification["layer"], reading]}

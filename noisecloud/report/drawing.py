"""A `Chart` on matplotlib's axes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as dates
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from noisecloud.report.chart import GREY, INK, MISSING, PALETTE, SCALES, Axis, Chart, Image, Line
from noisecloud.report.inputs import MarkedEvent

_MOST_NAMES = 30
_STYLES: dict[str, dict[str, Any]] = {
    "solid": {"linewidth": 1.4, "marker": "o", "markersize": 3},
    "thin": {"linewidth": 0.7},
    "dashed": {"linewidth": 1.2, "linestyle": "--"},
    "dots": {"linestyle": "", "marker": "o", "markersize": 3, "mec": INK, "mew": 0.3},
    "rings": {"linestyle": "", "marker": "o", "markersize": 6, "markerfacecolor": "none"},
    "stations": {"linestyle": "", "marker": "^", "markersize": 7, "mec": "white", "mew": 0.7},
}


def _text(words: str) -> str:
    """Keep a name from being read as mathematics."""
    return words.replace("$", r"\$")


def draw(chart: Chart, ax: Axes | None, events: Sequence[MarkedEvent]) -> Axes:
    """Draw `chart` on `ax`, or on a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (5.8, 4.8) if chart.equal else (9, 6) if chart.legend_beside else (7, 3.8)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    # A second result on the same axes takes the next colours.
    used = {line.get_color() for line in ax.lines} & set(PALETTE)
    if chart.image:
        _image(ax, chart.image)
    else:
        ax.grid(color="#e8e8e8", linewidth=0.6)
        ax.set_axisbelow(True)
    for line in chart.lines:
        turned = isinstance(line.colour, int) and PALETTE[(line.colour + len(used)) % len(PALETTE)]
        _line(ax, line, turned or line.ink, named=not chart.image)
    for first, last in chart.windows:
        look = {"fill": False, "ls": "--", "ec": INK} if chart.image else {"fc": "#eef3d8"}
        ax.axvspan(first, last, zorder=2 if chart.image else 0, linewidth=0.9, **look)
    for name, axis in (("x", chart.x), ("y", chart.y)):
        _axis(ax, name, axis, chart.image)
        if axis.time:
            _events(ax, name, events, shaded=not chart.image)
    if chart.equal:
        ax.set_aspect("equal")
    if chart.title:
        ax.set_title(_text(chart.title), fontsize="medium")
    if chart.empty:
        ax.text(0.5, 0.5, "no data", color=GREY, ha="center", transform=ax.transAxes)
    if ax.get_legend_handles_labels()[0]:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        place = beside if chart.legend_beside else {}
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none", **place)
    return ax


def _image(ax: Axes, image: Image) -> None:
    colours = LinearSegmentedColormap.from_list(image.scale, SCALES[image.scale].split())
    low, high = image.limits
    mesh = ax.pcolormesh(
        image.x,
        image.y,
        image.values,
        cmap=colours.with_extremes(bad=MISSING),
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    beyond = (image.values < low - 1e-6 * abs(low)).any(), (image.values > high).any()
    extend = ("neither", "min", "max", "both")[beyond[0] + 2 * beyond[1]]
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, extend=extend)
    bar.set_label(_text(image.label))


def _line(ax: Axes, line: Line, colour: str, named: bool) -> None:
    style = _STYLES[line.style]
    if line.style == "solid":
        style = style | {"markevery": line.dotted.tolist()}
    # matplotlib leaves a label that starts with "_" out of the legend.
    label = _text(f" {line.label}" if line.label.startswith("_") else line.label)
    ax.plot(line.x, line.y, color=colour, label=label, **style)
    if line.low is not None and line.high is not None:
        ax.fill_between(line.x, line.low, line.high, color=colour, alpha=0.22, linewidth=0)
        dots = line.dotted
        ax.vlines(line.x[dots], line.low[dots], line.high[dots], color=colour, linewidth=0.7)
    if line.style == "stations" and named and len(line.names) <= _MOST_NAMES:
        above: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
        for name, x, y in zip(line.names, line.x, line.y, strict=True):
            ax.annotate(_text(name), (x, y), fontsize="small", **above)


def _axis(ax: Axes, name: str, axis: Axis, image: Image | None) -> None:
    ticks = getattr(ax, f"{name}axis")
    ticks.set_label_text(_text(axis.label))
    if axis.log:
        ax.set(**{f"{name}scale": "log"})
        low, high = ticks.get_data_interval()
        narrow = 0 < low < high < 100 * low
        ticks.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        ticks.set_major_formatter(ticker.FormatStrFormatter("%g"))
        ticks.set_minor_formatter(ticker.NullFormatter())
    if axis.time:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ticks.set_major_locator(locator)
        formatter = dates.ConciseDateFormatter(locator)
        formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%b %d"
        formatter.offset_formats[2] = "%Y"
        first, last = ticks.get_data_interval()
        if np.ceil(first) <= last:
            # A tick at midnight gives the day; the default, the last tick's day, would mislead.
            formatter.offset_formats[3] = formatter.offset_formats[4] = "%Y"
        ticks.set_major_formatter(formatter)
    if axis.names:
        shown = range(0, len(axis.names), -(-len(axis.names) // (_MOST_NAMES * 2 // 3)))
        labels = [_text(axis.names[place]) for place in shown]
        ticks.set_ticks(shown, labels, fontsize="small", rotation=90 if name == "x" else 0)
    limits = axis.limits or (image and tuple(getattr(image, name)[[0, -1]]))
    if limits:
        ax.set(**{f"{name}lim": limits})
    ticks.set_inverted(axis.reverse)


def _events(ax: Axes, name: str, events: Sequence[MarkedEvent], shaded: bool) -> None:
    """Mark the events in view, and keep the view. On an image, shading would mean missing."""
    if not events:
        return
    limits = getattr(ax, f"get_{name}lim")()
    line, span = (ax.axvline, ax.axvspan) if name == "x" else (ax.axhline, ax.axhspan)
    for event in events:
        first, last = dates.date2num(np.array(event[:2], "datetime64[ns]"))
        if last < limits[0] or first > limits[1]:
            continue
        for at in {first, last}:
            line(at, color="#555555", linewidth=0.9, linestyle=":")
        if last > first and shaded:
            span(first, last, color=GREY, alpha=0.15, linewidth=0)
        at = max(first, limits[0])
        ax.annotate(
            _text(event.label),
            (at, 1) if name == "x" else (0, at),
            (2, -3) if name == "x" else (3, 2),
            xycoords=("data", "axes fraction") if name == "x" else ("axes fraction", "data"),
            textcoords="offset points",
            fontsize="small",
            va="top" if name == "x" else "bottom",
        )
    ax.set(**{f"{name}lim": limits})

"""A figure as plain data. matplotlib draws it for `nc.plot`, and plotly.js for the page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Limits = tuple[Any, Any]

#: After Okabe and Ito, whose colours stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c6d31")
INK, GREY, MISSING = "#222222", "#8a8a8a", "#d9d9d9"
#: The colour of low, middle and high values. Red is slower, as in tomography.
SCALES = {
    "diverging": "#67001f #b2182b #d6604d #f4a582 #fddbc7 #f7f7f7 #d1e5f0 #92c5de #4393c3 #2166ac "
    "#053061",
    "sequential": "#440154 #472d7b #3b528b #2c728e #21918c #28ae80 #5ec962 #addc30 #fde725",
    "amount": "#fff7ec #c6dbef #6baed6 #2171b5 #08306b",
}


@dataclass(frozen=True)
class Axis:
    """`label` holds the unit. `names` label the positions 0, 1, ... in place of numbers."""

    label: str
    limits: Limits | None = None
    log: bool = False
    reverse: bool = False
    names: Sequence[str] = ()
    time: bool = False


TIME = Axis("time (UTC)", time=True)


@dataclass(frozen=True)
class Line:
    """A curve, broken at NaN, in a band from `low` to `high`. One with a label is in the legend.

    colour: a place in the palette, or a colour. names: text for each point.
    """

    x: Array
    y: Array
    label: str = ""
    colour: int | str = 0
    style: Literal["solid", "thin", "dashed", "dots", "rings", "stations"] = "solid"
    low: Array | None = None
    high: Array | None = None
    names: Sequence[str] = ()

    @property
    def ink(self) -> str:
        """The colour as #rrggbb."""
        return PALETTE[self.colour % len(PALETTE)] if isinstance(self.colour, int) else self.colour

    @property
    def dotted(self) -> NDArray[np.bool_]:
        """The points of a solid line that get a dot: those alone, or all of a few steps."""
        held = np.pad(np.isfinite(self.y), 1)
        few = self.y.size <= 60 and self.x.dtype.kind == "M"
        return held[1:-1] & (few | ~(held[:-2] | held[2:]))


@dataclass(frozen=True)
class Image:
    """`values` (y, x) in the cells between the edges `x` and `y`.

    exact: whether the values matter as numbers, or only as colours.
    """

    x: Array
    y: Array
    values: Array
    label: str
    limits: tuple[float, float]
    scale: Literal["diverging", "sequential", "amount"] = "diverging"
    exact: bool = True


@dataclass(frozen=True)
class Chart:
    """One pair of axes. `windows` are spans of x to mark; `equal` gives x and y one scale."""

    x: Axis
    y: Axis
    lines: Sequence[Line] = ()
    image: Image | None = None
    title: str = ""
    windows: Sequence[tuple[float, float]] = ()
    equal: bool = False
    legend_beside: bool = False

    @property
    def empty(self) -> bool:
        """Whether there is not one value to draw."""
        values = [self.image.values] if self.image else [line.y for line in self.lines]
        return not any(np.isfinite(each).any() for each in values)


def edges(centres: Any, *, log: bool = False) -> Array:
    """Return the n + 1 edges of the cells around n `centres`."""
    values = np.log(centres) if log else np.asarray(centres, float)
    if values.size == 1:
        bounds = values + np.array([-0.5, 0.5])
    else:
        padded = np.pad(values, 1, "reflect", reflect_type="odd")
        bounds = (padded[1:] + padded[:-1]) / 2
    return np.exp(bounds) if log else bounds


def centred(values: Any, share: float = 1.0) -> tuple[float, float]:
    """Return limits about zero that hold this share of the `values`."""
    size = np.abs(values[np.isfinite(values)])
    top = float(np.quantile(size, share) or size.max() or 1) if size.size else 1.0
    return -top, top


def spanning(values: Any, share: float = 1.0) -> tuple[float, float]:
    """Return limits that hold this share of the `values`."""
    held = values[np.isfinite(values)]
    low, high = np.quantile(held, [(1 - share) / 2, (1 + share) / 2]) if held.size else (0, 1)
    return float(low), float(high if high > low else low + (abs(low) or 1))

"""Charts as the JSON that page.js reads."""

import base64
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from noisecloud.report.chart import MISSING, SCALES, Array, Axis, Chart, Image, Line
from noisecloud.report.inputs import MarkedEvent
from noisecloud.report.panels import Panel


class Encoder:
    """Gathers panels. Each array or list of names is kept once, and referred to by its place."""

    def __init__(self) -> None:
        self._pool: dict[tuple[str, Any], int] = {}
        self._panels: list[Any] = []

    def add(self, panel: Panel) -> int:
        """Take a panel in, and return its number."""
        self._panels.append([[self._chart(chart) for chart in view] for view in panel.views])
        return len(self._panels) - 1

    def json(self, events: Sequence[MarkedEvent]) -> str:
        """Return all panels as text that cannot end the script element it stands in."""
        content = {
            "pool": list(self._pool),
            "panels": self._panels,
            "events": [[event.time // 10**6, event.end // 10**6, event.label] for event in events],
            "scales": {name: colours.split() for name, colours in SCALES.items()},
            "missing": MISSING,
        }
        return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")

    def _kept(self, kind: str, content: Any) -> int:
        return self._pool.setdefault((kind, content), len(self._pool))

    def _array(self, values: Array, kind: str = "f4") -> int:
        values = np.asarray(values)
        if values.dtype.kind == "M":
            values, kind = values.astype("datetime64[ms]").astype(np.int64), "time"
        raw = values.astype("<f8" if kind == "time" else f"<{kind}").tobytes()
        return self._kept(kind, base64.b64encode(raw).decode())

    def _names(self, names: Sequence[str]) -> int:
        return self._kept("names", tuple(map(str, names)))

    def _chart(self, chart: Chart) -> dict[str, Any]:
        content: dict[str, Any] = {
            "x": self._axis(chart.x),
            "y": self._axis(chart.y),
            "lines": [self._line(line) for line in chart.lines],
            "image": chart.image and self._image(chart.image),
            "title": chart.title,
            "windows": list(chart.windows),
            "equal": chart.equal,
            "empty": chart.empty,
        }
        return {key: value for key, value in content.items() if value}

    def _axis(self, axis: Axis) -> dict[str, Any]:
        keys = ("label", "log", "reverse", "time")
        content = {key: value for key in keys if (value := getattr(axis, key))}
        if axis.limits:
            content["limits"] = [float(limit) for limit in axis.limits]
        return content | ({"names": self._names(axis.names)} if len(axis.names) else {})

    def _line(self, line: Line) -> dict[str, Any]:
        content = {"label": line.label, "colour": line.ink, "style": line.style}
        arrays = {key: getattr(line, key) for key in ("x", "y", "low", "high")}
        places = {key: self._array(values) for key, values in arrays.items() if values is not None}
        if line.style == "solid":
            places["dotted"] = self._array(np.flatnonzero(line.dotted), "u4")
        return content | places | ({"names": self._names(line.names)} if len(line.names) else {})

    def _image(self, image: Image) -> dict[str, Any]:
        """Round the values to even levels from 1 up; 0 is missing."""
        held = np.isfinite(image.values)
        low, high = image.limits
        if image.exact and held.any():
            low, high = float(image.values[held].min()), float(image.values[held].max())
        kind, levels = ("u2", 65534) if image.exact else ("u1", 254)
        step = (high - low) / levels or 1
        codes = np.where(held, np.rint((image.values.clip(low, high) - low) / step) + 1, 0)
        return {
            "x": self._array(image.x),
            "y": self._array(image.y),
            "codes": self._array(codes, kind),
            "low": low,
            "step": step,
            "limits": [float(limit) for limit in image.limits],
            "label": image.label,
            "scale": image.scale,
            "exact": image.exact,
        }

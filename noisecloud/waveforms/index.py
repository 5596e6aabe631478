"""A lazy time index: a year at 25 Hz would take 6 GB as an array."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import CoordinateTransform, CoordinateTransformIndex, PandasIndex


class SampleTimes(CoordinateTransform):
    """The times of `samples`, each `sample_ns` long, counted from 1970-01-01 UTC."""

    def __init__(self, samples: range, sample_ns: Fraction, dim: str = "time") -> None:
        super().__init__([dim], {dim: len(samples)}, dtype=np.dtype("datetime64[ns]"))
        self.samples, self.sample_ns = samples, sample_ns

    def forward(self, dim_positions: dict[str, Any]) -> dict[Hashable, Any]:
        position = np.asarray(dim_positions[self.dims[0]], np.int64)
        position = np.where(position < 0, position + len(self.samples), position)
        # Split, so that the product stays exact in 64 bits.
        numerator, denominator = self.sample_ns.as_integer_ratio()
        whole, rest = np.divmod(self.samples.start + position * self.samples.step, denominator)
        ns = whole * numerator + (2 * rest * numerator + denominator) // (2 * denominator)
        return {self.coord_names[0]: ns.astype("datetime64[ns]")}

    def position(self, ns: int) -> Fraction:
        """Return where an instant lies among the samples; within a nanosecond is on one."""
        sample = ns / self.sample_ns
        if abs(sample - round(sample)) * self.sample_ns < 1:
            sample = Fraction(round(sample))
        return (sample - self.samples.start) / self.samples.step

    def equals(self, other: CoordinateTransform, **_: Any) -> bool:
        return isinstance(other, SampleTimes) and (
            (self.samples, self.sample_ns) == (other.samples, other.sample_ns)
        )


class _AlignsWithPandas(type):
    """xarray aligns indexes only if their classes are equal as keys of a dictionary."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class SampleIndex(CoordinateTransformIndex, metaclass=_AlignsWithPandas):
    """Selects as a DatetimeIndex does, by arithmetic instead of a look-up."""

    transform: SampleTimes

    def _with(self, samples: range) -> "SampleIndex":
        return SampleIndex(SampleTimes(samples, self.transform.sample_ns, self.dim))

    # With these three, xarray's own index can be concatenated and joined with this one.
    coord_dtype = np.dtype("datetime64[ns]")

    @property
    def dim(self) -> str:
        return self.transform.dims[0]

    @property
    def index(self) -> pd.Index:
        return self.to_pandas_index()

    def _offset(self, other: Any) -> int | None:
        """Return how many samples later `other` starts, if both are unbroken runs of one grid."""
        if not isinstance(other, SampleIndex):
            return None
        a, b = self.transform, other.transform
        alike = a.sample_ns == b.sample_ns and a.samples.step == b.samples.step == 1
        return b.samples.start - a.samples.start if alike else None

    def join(self, other: Any, how: str = "inner") -> Any:
        # Of three indexes, the first two may have been joined into a PandasIndex, which is `self`.
        if isinstance(self, SampleIndex) and self._offset(other) is not None:
            a, b = self.transform.samples, other.transform.samples
            first, end = max(a.start, b.start), min(a.stop, b.stop)
            if how == "inner":
                return self._with(range(first, max(first, end)))
            if first <= end:
                return self._with(range(min(a.start, b.start), max(a.stop, b.stop)))
        return PandasIndex(self.index, self.dim).join(other, how)

    def reindex_like(self, other: Any, method: Any = None, tolerance: Any = None) -> Any:
        if method is not None or (offset := self._offset(other)) is None:
            return self._eager().reindex_like(other, method, tolerance)
        places = np.arange(offset, offset + len(other.transform.samples))
        places[(places < 0) | (places >= len(self.transform.samples))] = -1
        return {self.dim: places}

    def _eager(self) -> PandasIndex:
        return PandasIndex(self.index, self.dim)

    def to_pandas_index(self) -> pd.Index:
        ((name, times),) = self.transform.generate_coords().items()
        return pd.DatetimeIndex(times, name=name)

    def isel(self, indexers: Mapping[Any, Any]) -> xr.Index | None:
        dim = self.dim
        indexer = indexers[dim]
        if isinstance(indexer, slice):
            return self._with(self.transform.samples[indexer])
        if np.ndim(indexer) != 1 or getattr(indexer, "dims", (dim,)) != (dim,):
            return None
        indexer = np.asarray(indexer)
        positions = np.flatnonzero(indexer) if indexer.dtype == bool else indexer
        return PandasIndex(pd.DatetimeIndex(self.transform.forward({dim: positions})[dim]), dim)

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        ((name, label),) = labels.items()
        size = len(self.transform.samples)
        if self.transform.samples.step < 0 or not size:
            return self._eager().sel(labels, method, tolerance)
        if isinstance(label, slice):
            first = 0 if label.start is None else math.ceil(self._position(label.start, False))
            end = size if label.stop is None else math.floor(self._position(label.stop, True)) + 1
            return xr.IndexSelResult({name: slice(max(first, 0), max(end, 0), label.step)})
        # pandas does the look-up, among only the samples that the labels can reach.
        values = np.asarray(label).ravel()
        if values.dtype == bool:
            return xr.IndexSelResult({name: label})
        near = [
            np.arange(
                np.clip(math.floor(self._position(value, False)), 0, size - 1),
                np.clip(math.ceil(self._position(value, True)), 0, size - 1) + 1,
            )
            for value in values
        ]
        positions = np.unique(np.concatenate([np.zeros(0, int), *near]))
        local = self.isel({name: positions})
        assert local is not None
        found = local.sel(labels, method, tolerance).dim_indexers[name]  # type: ignore[call-arg]
        if isinstance(found, slice):
            run = positions[found]
            return xr.IndexSelResult({name: slice(run[0], run[-1] + 1) if run.size else slice(0)})
        if isinstance(found, xr.DataArray | xr.Variable):
            return xr.IndexSelResult({name: found.copy(data=positions[found.values])})
        return xr.IndexSelResult({name: positions[found]})

    def _position(self, label: Any, last: bool) -> Fraction:
        """A string stands for its whole span: "2020-01-02" reaches to the end of that day."""
        if isinstance(label, xr.DataArray | xr.Variable | np.ndarray):
            label = np.asarray(label)[()]
        if last and isinstance(label, str):
            period = pd.Period(label)
            following = (period + 1).start_time.as_unit("ns").value
            return self.transform.position(following - 2)
        return self.transform.position(pd.Timestamp(getattr(label, "datetime", label)).value)

    @classmethod
    def concat(
        cls,
        indexes: Sequence[Any],
        dim: Hashable,
        positions: Iterable[Iterable[int]] | None = None,
    ) -> Any:
        first, size = indexes[0], 0
        for index in indexes:
            if positions is not None or first._offset(index) != size:
                return PandasIndex.concat(indexes, dim, positions)
            size += len(index.transform.samples)
        start = first.transform.samples.start
        return first._with(range(start, start + size))

    def __repr__(self) -> str:
        return self._repr_inline_(0)

    def _repr_inline_(self, max_width: int) -> str:
        rate = 1e9 / float(self.transform.sample_ns * self.transform.samples.step)
        return f"SampleIndex ({rate:g} Hz)"

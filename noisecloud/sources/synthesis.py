"""Correlations from Green's functions: C_ab(f) = P(f) Σ conj(G_a) G_b σ ΔA.

This is equation 4 of Datta and Mahesh (ANSEICCA, EarthArXiv preprint). A spectrum is kept as real
numbers, (frequency, real or imaginary part), so that every later step is a real matrix product.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noisecloud.sources.basis import Basis
from noisecloud.sources.green import Array, Fields, Green, Index, MapGeometry

Single = NDArray[np.float32]

# Complex values in a piece of work that stays in the processor's cache.
PIECE = 2**17


class ModelledTraces(NamedTuple):
    """The correlations to model, one for each pair and component.

    a, b: rows of the two stations. at_a, at_b: (trace, channel), the direction of each sensor.
    """

    a: Index
    b: Index
    at_a: Single
    at_b: Single

    def select(self, rows: Index | slice) -> "ModelledTraces":
        return ModelledTraces(self.a[rows], self.b[rows], self.at_a[rows], self.at_b[rows])


def list_traces(
    a: Index, b: Index, components: Sequence[str] | None, layout: MapGeometry
) -> ModelledTraces:
    """Return the traces of pairs (a, b), components varying fastest; None for a scalar wave."""
    if components is None:
        ones = np.ones((len(a), 1), np.float32)
        return ModelledTraces(a, b, ones, ones)
    east, north = layout.station_x, layout.station_y
    azimuth = np.arctan2(east[b] - east[a], north[b] - north[a])
    cos, sin, zero = np.cos(azimuth), np.sin(azimuth), np.zeros(len(a))
    directions = {
        "Z": (zero + 1, zero, zero),
        "N": (zero, zero + 1, zero),
        "E": (zero, zero, zero + 1),
        "R": (zero, cos, sin),
        "T": (zero, -sin, cos),
    }
    at_a, at_b = (
        np.array([directions[code[side]] for code in components], np.float32)
        .transpose(2, 0, 1)
        .reshape(-1, 3)
        for side in (0, 1)
    )
    return ModelledTraces(np.repeat(a, len(components)), np.repeat(b, len(components)), at_a, at_b)


def harmonics(period: float, lowest: float, highest: float) -> Array:
    """Return the multiples of 1 / period, above 0 Hz, from `lowest` to `highest`."""
    return np.arange(max(np.ceil(lowest * period), 1), np.floor(highest * period) + 1) / period


def waves(frequency: Array, lag: Array) -> Array:
    """Return W(frequency × part, lag), for which spectrum @ W = Σ Re(C exp(2πi f lag))."""
    phase = 2 * np.pi * frequency[:, None] * lag
    return np.stack([np.cos(phase), -np.sin(phase)], axis=1).reshape(-1, lag.size)


def to_lags(frequency: Array, period: float, lag: Array, reach: float) -> Array:
    """Return the matrix of ∫ C(f) exp(2πi f lag) df over both signs of f, and 0 beyond `reach`."""
    return 2 / period * waves(frequency, lag) * (abs(lag) <= reach)


def products(fields: Fields, traces: ModelledTraces) -> Fields:
    """Return conj(G_a) G_b as (trace, node), from the fields of one frequency."""
    if fields.shape[1] == 1:
        first, second = fields[traces.a, 0], fields[traces.b, 0]
    else:
        first = np.einsum("tc,tcn->tn", traces.at_a, fields[traces.a])
        second = np.einsum("tc,tcn->tn", traces.at_b, fields[traces.b])
    np.conjugate(first, out=first)
    first *= second
    return first


def cross_spectra(green: Green, traces: ModelledTraces, maps: Array) -> Array:
    """Return Σ conj(G_a) G_b σ as (trace, time, frequency, part), for maps(time, node) ≥ 0."""
    nodes = np.flatnonzero(maps.any(axis=0))
    spectra = np.zeros((len(traces.a), len(maps), green.gain.size), complex)
    peak = np.maximum(maps.max(axis=1), np.finfo(float).tiny)
    weights = maps[:, nodes] / peak[:, None]
    # What adds nothing to a float32 sum would still slow it, as subnormal numbers.
    weights = np.where(weights > 1e-20, weights, 0).astype(np.float32)
    for index, fields in enumerate(green.fields(nodes) if nodes.size else ()):
        stations, channels, _ = fields.shape
        flat = fields.reshape(stations * channels, -1)
        conjugate = flat.conj()
        for step, weight in enumerate(weights):
            matrix = (conjugate @ (flat * weight).T).reshape(stations, channels, stations, channels)
            spectra[:, step, index] = np.einsum(
                "tp,tpq,tq->t", traces.at_a, matrix[traces.a, :, traces.b], traces.at_b
            )
    spectra *= peak[:, None] * green.gain
    return spectra.view(float).reshape(*spectra.shape, 2)


def basis_spectra(green: Green, traces: ModelledTraces, basis: Basis) -> Single:
    """Return Σ conj(G_a) G_b B_j, without the gain, as (trace, frequency × part, function)."""
    count, nodes = len(traces.a), basis.nodes
    tensor = np.empty((count, green.gain.size, 2, basis.size), np.float32)
    size = max(PIECE // nodes.size, 1)
    for index, fields in enumerate(green.fields(nodes)):
        for start in range(0, count, size):
            rows = slice(start, start + size)
            tensor[rows, index] = basis.project(products(fields, traces.select(rows)))
    return tensor.reshape(count, -1, basis.size)


def kernels(green: Green, traces: ModelledTraces, slopes: Array, nodes: int) -> Array:
    """Return each measurement's derivative by σ at each node, as (trace, branch, node).

    slopes: (trace, branch, frequency × part), its derivative by the spectra without the gain.
    """
    total = np.zeros((*slopes.shape[:2], nodes))
    for index, fields in enumerate(green.fields(np.arange(nodes))):
        parts = products(fields, traces).view(np.float32).reshape(-1, nodes, 2)
        total += slopes[..., 2 * index : 2 * index + 2] @ parts.transpose(0, 2, 1)
    return total

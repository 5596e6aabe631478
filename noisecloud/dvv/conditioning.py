"""From traces to codas that differ only as the ground does.

Machines add lines, the sources' spectrum changes with the season, clocks and sensors turn the
phase, and the late lags may hold only noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from noisecloud.dsp.differences import Index
from noisecloud.dsp.interpolation import phasor
from noisecloud.dsp.lines import MOST_LINES, LineRemover
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.departures import belief
from noisecloud.dvv.hidden_lines import hidden_lines
from noisecloud.dvv.uncertainty import TINY, power

#: Traces that are cleaned and filtered together, few enough for the processor's cache.
ROWS = 192
#: Steps of the reference from which its spectrum is taken.
SAMPLED_STEPS = 32
#: The spectrum is matched by a polynomial in its logarithm, of at most this degree and size.
DEGREE, MOST_LOG_POWER = 3, 4.0
#: Matching sets in between these RMS of that logarithm. Less may be a direct wave's stretch.
UNLIKE = (0.05, 0.1)
#: Independent values over which the signal and the noise of a reference are averaged.
LAG_CELL = 10

#: Gives the phase (row, frequency) by which some steps are to be turned at these frequencies (Hz).
Phase = Callable[[Index, Array], Array | None]


@dataclass(frozen=True)
class Conditioner:
    """What is done to the traces of one pair and component.

    scale: their typical size. lines: in Hz, those that the reference shows.
    spectrum: (frequency,), the reference's power, of sum 1. weight: (side, sample), of the lags.
    """

    coda: Coda
    scale: float
    remover: LineRemover | None
    lines: tuple[float, ...] = ()
    spectrum: Array | None = None
    weight: Array | None = None

    def with_lines_of(self, ccf: Array, steps: Index) -> Self:
        """Learn the lines that are too weak for one step to show, but not for the mean of many."""
        if self.remover is None or np.isnan(self._lines_in(even_mean(ccf, steps))).all():
            return self
        cleaned = np.concatenate([self.cleaned(ccf[rows])[0] for rows in _blocks(steps)])
        lines = self._lines_in(even_mean(cleaned, np.arange(steps.size)))
        return replace(self, lines=tuple(lines[np.isfinite(lines)]))

    def with_lines_among(self, runs: Complex) -> Self:
        """Learn the lines that hide in the coda, from aligned `runs` of steps."""
        found = hidden_lines(self.coda, runs) if self.remover else []
        return replace(self, lines=(*self.lines, *found)) if found else self

    def _lines_in(self, trace: Array) -> Array:
        assert self.remover
        return self.remover(trace[None], scale=float(np.ptp(trace)) or 1).frequency[0]

    def with_spectrum_of(self, ccf: Array, steps: Index) -> Self:
        """Learn the spectrum that every step is to have."""
        sample = self.cleaned(ccf[steps[:: -(-steps.size // SAMPLED_STEPS)]])[0]
        each = power(self.coda.spectra(sample, self.scale))
        mean = (each / (each.sum(axis=1, keepdims=True) + TINY)).mean(axis=0)
        return replace(self, spectrum=mean / (mean.sum() + TINY))

    def with_weights_of(self, parts: Complex, share: Array) -> Self:
        """Learn where the coda stands out of the noise, from `parts` (part, side, sample).

        They are independent means that make up the reference, each with its `share`.
        """
        if len(parts) < 3:
            return self
        coda, mean = self.coda, np.tensordot(share, parts, 1)
        noise = np.tensordot(share, power(parts - mean), 1) / (len(parts) - 1)
        width = round(LAG_CELL / ((coda.band[1] - coda.band[0]) * coda.spacing))
        signal, noise = ndimage.uniform_filter1d([power(mean), noise], width)
        # A coda that decays fast is overrated by a centred mean, but not by one that looks ahead.
        ahead = ndimage.uniform_filter1d(power(mean), width, origin=-(width // 2))
        # Wiener's weight, but for the 2: where there is no signal, chance must not find one.
        weight = np.clip(1 - 2 * noise / (np.minimum(signal, 2 * ahead) + TINY), 1e-4, 1)
        # A coda that has sunk into the noise does not rise again.
        sunk = (weight < 0.5) & (np.maximum.accumulate(weight, axis=1) > 0.5)
        sunk &= np.arange(coda.fine.size) > signal.argmax(axis=1)[:, None]
        later = np.maximum.accumulate(sunk, axis=1)
        weight = np.minimum(weight, np.minimum.accumulate(np.where(later, weight, 1), axis=1))
        inside = weight[coda.taper(coda.fine) > 0]
        if inside.max() < 0.5 or inside.min() > 0.8 * inside.max():
            return self
        # Each of the two codas of a comparison carries the root.
        return replace(self, weight=np.sqrt(weight / inside.max()).astype(np.float32))

    def cleaned(self, traces: Array) -> tuple[Array, Array]:
        """Return `traces` (row, lag) without lines, and those (row, line) in Hz."""
        if self.remover is None:
            return traces, np.full((len(traces), 1), np.nan)
        return self.remover(traces, self.lines, self.scale)

    def codas(
        self, ccf: Array, valid: NDArray[np.bool_], phase: Phase | None = None
    ) -> tuple[Complex, Array]:
        """Return the codas of `ccf` (time, lag), zero where not `valid`, and the lines removed."""
        codas = np.zeros((len(ccf), self.coda.signs.size, self.coda.fine.size), np.complex64)
        lines = np.full((len(ccf), MOST_LINES + len(self.lines)), np.nan)
        for rows in _blocks(np.flatnonzero(valid)):
            block = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < rows.size else rows
            traces, lines[block] = self.cleaned(ccf[block])
            codas[block] = self.filtered(traces, phase and phase(rows, self.coda.frequency))
        return codas, lines

    def filtered(self, traces: Array, phase: Array | None = None) -> Complex:
        """Return the codas of `traces` that are free of lines, turned by `phase`."""
        spectra = self.coda.spectra(traces, self.scale)
        if phase is not None:
            spectra *= phasor(phase % (2 * np.pi))
        if self.spectrum is not None:
            spectra *= matching_gain(power(spectra), self.spectrum)
        return self.weighed(self.coda.from_spectra(spectra))

    def weighed(self, codas: Complex) -> Complex:
        """Apply the weights of the lags to `codas`, in place."""
        if self.weight is not None:
            codas *= self.weight
        return codas


def matching_gain(spectra: Array, target: Array) -> Array:
    """Return the smooth gain that gives power `spectra` (row, frequency) the shape of `target`.

    Its logarithm is a polynomial, found by Newton's method so that the first moments agree.
    Anything finer would also undo the stretch of the spectrum's ripples, which is the signal.
    """
    degree = min(target.size // 8, DEGREE)
    (basis, products), damping = _polynomials(target.size, degree), 1e-3 * np.eye(degree)

    def moments(powers: Array) -> tuple[Array, Array]:
        both = (powers @ products).reshape(-1, degree + 1, degree + 1).astype(float)
        both /= both[:, :1, :1] + TINY
        mean = both[:, 0, 1:]
        return mean, both[:, 1:, 1:] - mean[:, None] * mean[..., None] + damping

    wanted, spread = moments(target)
    total = spectra.sum(axis=1, keepdims=True) + TINY
    apart = spectra @ basis / total - wanted
    share = belief(np.sqrt(np.vecdot(apart @ np.linalg.inv(spread[0]), apart)), UNLIKE)
    result, rows = np.repeat(total**-0.5, target.size, axis=1), np.flatnonzero(share)
    if not rows.size:
        return result
    terms, spectra = np.zeros((rows.size, degree)), spectra[rows] / total[rows]
    gain = np.ones_like(spectra)
    for final in (False, False, True):
        mean, spread = moments(spectra * gain)
        step = np.linalg.solve(spread, (wanted - mean - terms @ damping)[..., None])[..., 0]
        terms += step / np.maximum(np.abs(step).sum(axis=1, keepdims=True) / 3, 1)
        logarithm = (terms * share[rows, None] ** final).astype(np.float32) @ basis.T
        gain = np.exp(np.clip(logarithm, -MOST_LOG_POWER, MOST_LOG_POWER))
    result[rows] *= np.sqrt(gain / np.vecdot(spectra, gain)[:, None])
    return result


@lru_cache(maxsize=16)
def _polynomials(size: int, degree: int) -> tuple[Array, Array]:
    """Return Legendre's polynomials from the first on, and the products of all from the zeroth."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree)
    products = (basis[:, None] * basis[..., None]).reshape(size, -1)
    return basis[:, 1:].astype(np.float32), products.astype(np.float32)


def even_mean(ccf: Array, steps: Index) -> Array:
    """Return the mean of some `steps`, in which none is larger than the typical one."""
    traces = ccf[steps[0] : steps[-1] + 1] if steps[-1] - steps[0] < steps.size else ccf[steps]
    size = np.ptp(traces, axis=1).astype(float) + 1e-300
    weight = np.minimum(np.median(size) / size, 1) / steps.size
    return weight.astype(np.result_type(ccf.dtype, np.float32)) @ traces


def _blocks(steps: Index) -> list[Index]:
    return np.array_split(steps, -(-steps.size // ROWS)) if steps.size else []

"""The stretch, shift and sign that turn a reference into a current coda.

Every method starts from these, so that the delays left to it are small and no cycle is skipped.
"""

from typing import Any, NamedTuple

import numpy as np

from noisecloud.cube.flags import Flag, raised
from noisecloud.dsp.differences import Index
from noisecloud.dvv.alignment import ShiftFinder
from noisecloud.dvv.coda import Array, Coda, Complex
from noisecloud.dvv.departures import SHIFT_ERRORS, belief
from noisecloud.dvv.settings import DvvSettings
from noisecloud.dvv.stretching import Peak, Stretcher, cross_spectrum, scaled, unit
from noisecloud.dvv.uncertainty import Noise, assess

#: By default a coherence must be this many standard deviations above chance, and above the floor.
SIGNIFICANCE, COHERENCE_FLOOR = 4.0, 0.4
#: The best peak must be exp(this) times as likely as the next, or a cycle may have been skipped.
LOG_ODDS = 4.0
#: Below this coherence, other cycles of the shift and the other sign are tried.
CONVINCING = 0.8
#: A shift of less than this, in radians, is small enough to be taken out linearly.
LINEAR = 0.1


class Fit(NamedTuple):
    """What is found for each row.

    now, model: the current coda, less its `sign` and the shift `moved` (s), and the reference
        stretched by `peak.dvv`, both (row, side, lapse) and of unit energy.
    shift: the best estimate (s). belief: from 0 to 1, how much of the fitted shift is in that.
    """

    peak: Peak
    noise: Noise
    now: Complex
    model: Complex
    sign: Array
    moved: Array
    shift: Array
    shift_error: Array
    belief: Array
    flag: np.ndarray


class Fitter:
    """Fits the codas of `coda`, with shifts up to ±`most_shift` s."""

    def __init__(
        self, coda: Coda, stretcher: Stretcher, settings: DvvSettings, most_shift: float
    ) -> None:
        self._coda, self._stretcher, self._settings = coda, stretcher, settings
        self._most_shift = most_shift
        # Even where a reversal is not to be corrected, it must not pass for a shift.
        self._finder = ShiftFinder(coda, most_shift, settings.max_dvv)

    def fit(
        self,
        current: Complex,
        reference: Complex,
        transformed: Complex,
        spectra: Complex,
        common: Complex | None = None,
    ) -> Fit:
        """Fit each row of `current` with its row of `reference`, or with the only one.

        transformed, spectra: their transforms. common: stands for all references in the search.
        """

        def again(rows: Index, shift: Array, sign: Array) -> Fit:
            moved = scaled(self._coda.unshifted(current[rows], shift), sign)
            theirs = _at(reference, rows), _at(spectra, rows)
            return self._once(moved, self._stretcher.transform(moved), *theirs, shift, sign)

        size = len(current)
        fit = self._once(current, transformed, reference, spectra, np.zeros(size), np.ones(size))
        rows = np.flatnonzero((fit.peak.similarity < CONVINCING) | (fit.flag > 0))
        if rows.size:
            against = _at(reference, rows) if common is None else common
            shift, sign, better = self._finder.search(current[rows], against)
            far = (better > 0.02) & ((sign < 0) | (np.abs(shift) > 1.5 * self._finder.step))
            if far.any():
                self._prefer(fit, rows[far], again(rows[far], shift[far], sign[far]))
        for _ in range(2):
            far = np.abs(fit.shift - fit.moved) * 2 * np.pi * self._coda.carrier > LINEAR
            rows = np.flatnonzero(far & (fit.flag & Flag.LOW_COHERENCE == 0))
            if rows.size:
                doubt = fit.flag[rows] & Flag.CYCLE_SKIP
                _put(fit, rows, again(rows, fit.shift[rows], fit.sign[rows]), slice(None))
                fit.flag[rows] |= doubt
        return fit

    def _prefer(self, fit: Fit, rows: Index, other: Fit) -> None:
        """Take the `other` fit of some `rows` where it is clearly better; doubt where it is so."""
        odds = _log_odds(other.peak.similarity, fit.peak.similarity[rows], other.noise.chance)
        # So many more trials find a better match by chance.
        least = np.tanh((SIGNIFICANCE + 1) * other.noise.chance)
        taken = (odds > LOG_ODDS) & (other.peak.similarity > least)
        taken &= (other.sign > 0) | self._settings.correct_polarity
        taken &= other.flag & Flag.LOW_COHERENCE == 0
        apart = np.abs(other.peak.dvv - fit.peak.dvv[rows]) > 3 * fit.noise.error[rows]
        rivalled = (odds > LOG_ODDS) | (apart & (odds > 0))
        fit.flag[rows] |= raised(Flag.CYCLE_SKIP, rivalled & (fit.flag[rows] == 0))
        _put(fit, rows[taken], other, taken)

    def _once(
        self,
        current: Complex,
        transformed: Complex,
        reference: Complex,
        spectra: Complex,
        moved: Array,
        sign: Array,
    ) -> Fit:
        """Find the stretch, and to first order the shift that is left."""
        coda, settings = self._coda, self._settings
        peak = self._stretcher.search(cross_spectrum(transformed, spectra))
        now = unit(coda.cut(current))
        if len(reference) == 1 and settings.method == "stretching":
            model = unit(coda.stretched(reference, peak.dvv, self._stretcher.limit))
        else:
            model = unit(coda.delayed(reference, coda.stretch_delay(peak.dvv)))
        noise = assess(coda, now, model)
        left, error = (each * coda.lapse[-1] for each in noise.departures.shift())
        quarter = 0.25 / coda.carrier
        shift = moved + np.clip(left, -quarter, quarter)
        if settings.intercept or not self._most_shift:
            share = np.full(shift.size, float(bool(self._most_shift)))
        else:
            share = belief((moved + left) / error, SHIFT_ERRORS) * (error < quarter)
            share[np.abs(moved) > quarter] = 1
        flag = self._flags(peak, noise)
        return Fit(peak, noise, now, model, sign, moved, shift * share, error, share, flag)

    def _flags(self, peak: Peak, noise: Noise) -> np.ndarray:
        least = self._settings.min_coherence
        if least is None:
            least = np.maximum(np.tanh(SIGNIFICANCE * noise.chance), COHERENCE_FLOOR)
        ambiguous = _log_odds(peak.similarity, peak.rival, noise.chance) < LOG_ODDS
        return (
            raised(Flag.SEARCH_EDGE, peak.edge)
            | raised(Flag.LOW_COHERENCE, ~(peak.similarity >= least))
            | raised(Flag.CYCLE_SKIP, ambiguous & ~peak.edge)
        )


def _log_odds(best: Array, rival: Array, chance: Array) -> Array:
    """Return the logarithm of how much likelier one coherence makes its fit than another."""
    return (best**2 - rival**2) / (2 * chance**2 * (1 - best**2) + 1e-12)


def _at(values: Complex, rows: Index) -> Complex:
    return values if len(values) == 1 else values[rows]


def _put(into: Any, rows: Index, source: Any, taken: Any) -> None:
    """Copy the rows `taken` of all arrays in the nested tuple `source` to `rows` of `into`."""
    if isinstance(into, tuple):
        for part, other in zip(into, source, strict=True):
            _put(part, rows, other, taken)
    else:
        into[rows] = source[taken]

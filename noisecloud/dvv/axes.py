"""The axes that all pairs of a result share."""

from typing import NamedTuple

import numpy as np

from noisecloud.cube.defaults import side_limits
from noisecloud.dsp.wavelet import log_frequencies
from noisecloud.dvv.coda import Array
from noisecloud.dvv.settings import DvvSettings

#: Independent values of a coda in each cell of a DTW path.
DTW_CELL = 2


class Axes(NamedTuple):
    """Axes that do not depend on a pair's coda window; unused ones are empty.

    signs: the sides that are fitted. centres, length: the delay windows, in lapse time (s).
    frequency: of the wavelets (Hz). trials: the values of dvv in the similarity matrix.
    """

    signs: tuple[int, ...]
    centres: Array
    length: float
    frequency: Array
    trials: Array

    @classmethod
    def of(cls, settings: DvvSettings, lag: Array, span: tuple[float, float]) -> "Axes":
        """Lay out the axes for codas that lie within the lapse times `span`."""
        assert settings.band is not None
        (low, high), (first, last) = settings.band, span
        empty: Array = np.empty(0)
        centres = frequency = trials = empty
        length = step = min(DTW_CELL / (high - low), (last - first) / 4)
        if settings.mwcs_window and settings.mwcs_step:
            length, step = settings.mwcs_window, settings.mwcs_step
        if settings.method in ("mwcs", "dtw"):
            centres = np.arange(first + length / 2, last - length / 4, step)
        if settings.method == "wavelet":
            frequency = log_frequencies(settings.band, per_octave=4)
        if settings.keep_similarity:
            half = max(int(8 * high * last * settings.max_dvv), 100)
            trials = np.arange(-half, half + 1) * (settings.max_dvv / half)
        return cls(fitted_signs(lag, settings.sides), centres, length, frequency, trials)

    @property
    def window_lag(self) -> Array:
        """The centres of the delay windows as lags (s), in rising order."""
        return np.sort(np.outer(self.signs, self.centres), axis=None)

    def along_lag(self, values: np.ndarray, signs: np.ndarray, fill: float) -> np.ndarray:
        """Put `values` (row, side, window) of the sides `signs` in the order of `window_lag`."""
        held = {sign: values[:, side, ::sign] for side, sign in enumerate(signs)}
        absent = np.full_like(values[:, 0], fill)
        return np.concatenate([held.get(sign, absent) for sign in sorted(self.signs)], axis=1)


def fitted_signs(lag: Array, sides: str) -> tuple[int, ...]:
    """Return the sides (+1, -1) that are fitted; the mean of the two counts as positive."""
    return (1,) if sides == "symmetric" else tuple(side_limits(lag, sides))

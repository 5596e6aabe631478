"""The hum that is left in a record: a line that was too weak or too unsteady to be subtracted."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from noisecloud.dsp.filters import band_gain

Array = NDArray[np.floating]

#: The band is looked at in this many cells.
CELLS = 16
#: Hum has this many times the power of the cells on either side, beyond the taper's main lobe.
PROMINENCE = 4
#: A line is fitted where the record is quiet. Its rest can be this much stronger under the event.
UNDER_EVENT = 30


def hum_left(cleaned: Array, lines: Array, rate: float, band: tuple[float, float]) -> float:
    """Return the most power (mean square) of hum in the band of a record without its `lines`.

    It shows as narrow peaks in the spectrum of the record's last quarter.
    """
    late, size = cleaned[-(cleaned.size // 4) :], round(CELLS * rate / (band[1] - band[0]))
    if late.size < size:
        return 0.0
    taper = np.hanning(size)
    pieces = sliding_window_view(late, size)[:: size // 2]
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) * taper
    power = (np.abs(fft.rfft(pieces)) ** 2).mean(axis=0) * 2 / (size * taper @ taper)
    around = sliding_window_view(np.pad(power, 5, "reflect"), 11)
    peaks = power > PROMINENCE * np.maximum(around[:, :3].mean(axis=1), around[:, -3:].mean(axis=1))
    gain = band_gain(fft.rfftfreq(size, 1 / rate), band, rate / 2)
    left = (power * gain**2)[peaks].sum()
    return float(min(left + np.mean(lines**2), UNDER_EVENT * left))

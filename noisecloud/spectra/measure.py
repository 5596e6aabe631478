"""`measure_spectra`: each station's noise spectra over time."""

import numpy as np
import xarray as xr

from noisecloud.core import traces
from noisecloud.core.attributes import provenance
from noisecloud.core.geometry import Positions
from noisecloud.core.settings import takes
from noisecloud.cube.shape import TIME_ATTRS
from noisecloud.spectra.settings import SpectraSettings
from noisecloud.spectra.welch import DIMS, Welch, resolve
from noisecloud.waveforms.dataset import Blocks


@takes(SpectraSettings)
def measure_spectra(waveforms: xr.Dataset, settings: SpectraSettings) -> xr.Dataset:
    """Estimate noise spectra by Welch's method, with Hann segments, averaged in octave bands.

    Returns a lazy `psd(station, channel, time, frequency)`: the one-sided power spectral density
    in the waveforms' units squared per Hz, NaN for a step with no segment free of gaps.
    """
    blocks = Blocks.of(waveforms, "measure_spectra")
    samples = blocks.samples
    welch = resolve(
        settings, rate=blocks.rate, duration=len(samples) / blocks.rate, block=blocks.size
    )
    steps = range(samples.start // welch.step, samples[-1] // welch.step + 1)
    data = blocks.array(blocks.channels)
    lead = samples.start - steps.start * welch.step
    lengths = np.array(data.chunks[2])
    lengths[0] += lead
    coords = welch.coords()
    chunks = (*data.chunks[:2], tuple((-(-lengths // welch.step)).tolist()))
    psd = data.map_blocks(
        _block,
        welch,
        lead,
        new_axis=3,
        chunks=(*chunks, (len(coords["frequency"][1]),)),
        meta=np.empty((0,) * 4, np.float32),
    )
    times = np.array([round(step * welch.step * blocks.sample_ns) for step in steps], "M8[ns]")
    units = blocks.dataset["waveform"].attrs.get("units", "1")
    return xr.Dataset(
        {"psd": (DIMS, psd, welch.attrs(units))},
        Positions.of(blocks.dataset).coords()
        | traces.channel_coords(blocks.channels)
        | coords
        | {"time": ("time", times, TIME_ATTRS)},
        provenance(welch.settings),
    )


def _block(data: np.ndarray, welch: Welch, lead: int, block_id: tuple[int, ...] = ()) -> np.ndarray:
    """Pad the first and the last block with NaN to whole steps."""
    before = 0 if block_id[2] else lead
    padding = (before, -(before + data.shape[2]) % welch.step)
    rows = (np.pad(row.astype(np.float32), padding, constant_values=np.nan) for row in data[0])
    return np.stack([welch(row) for row in rows])[None]

"""The reference section, and what it fixes: dispersion curves, filters and distance ranges."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.ballistic.change import ModeMonitor, Monitoring, unpack
from noisecloud.ballistic.flags import VelocityFlag
from noisecloud.ballistic.picking import (
    FEWEST_BINS,
    Curve,
    highest_wavenumbers,
    pick_modes,
    trial_wavenumbers,
)
from noisecloud.ballistic.sampling import TAPER, LagSampling, in_band, margin
from noisecloud.ballistic.sections import Pairs
from noisecloud.ballistic.settings import BallisticSettings
from noisecloud.ballistic.variables import labelled
from noisecloud.core.attributes import derive
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Layout, Prepared, runs
from noisecloud.cube.flags import raised
from noisecloud.dsp.filters import band_gain
from noisecloud.dsp.fk import Bins, Waves, fk_power, likelier_wavefield

log = logging.getLogger(__name__)
Array = NDArray[np.float64]

# A model whose phase velocity is further off the data's puts changes at the wrong depths.
_MODEL_TOLERANCE = 0.1


def prepare(
    spectra: list[Array], distance: Array, bins: NDArray[np.intp], count: int, *more: Any
) -> Prepared:
    """Learn from the reference `spectra` of the runs of pairs, which lie in `count` bins.

    more: the arguments of `Reference` that follow its sums.
    """
    pairs = Pairs(np.concatenate(spectra), distance, bins)
    parts = (pairs.binned(pairs.reference[rows], rows, count) for rows in runs(bins.size, 2048))
    reference = ReferenceStack(np.asarray(sum(parts)), *more)
    used = (bins >= 0) & (bins <= reference.section.rows[-1])
    log.info(
        "The sections hold %d of %d pairs. Left out: those of no length, beyond max_distance, "
        "or whose waves miss the lags",
        np.count_nonzero(used),
        used.size,
    )
    settings = derive(reference.settings, max_distance=float(np.ceil(distance[used].max())))
    layout = reference.variables(count) | Layout(attrs={"max_distance": settings.max_distance})
    pairs = pairs._replace(bins=np.where(used, bins, -1))
    monitoring = Monitoring(pairs, reference.monitors, reference.wrong_model)
    return Prepared(monitoring, layout, warnings=reference.warnings)


@dataclass
class Section:
    """The reference's bins that hold data: their rows, `spectrum` (frequency, bin) and geometry."""

    rows: NDArray[np.intp]
    spectrum: Array
    bins: Bins

    def within(self, reach: float) -> "Section":
        """Return the bins up to `reach` m."""
        near = self.bins.distance <= reach
        bins = Bins(self.bins.distance[near], self.bins.windows[near], self.bins.wavefield)
        return Section(self.rows[near], self.spectrum[:, near], bins)


class ReferenceStack:
    """The modes of the reference's `sums` (bin, packed), at the result's `frequency` (Hz).

    modelled: (mode, frequency), the model's phase velocity in m/s, or None.
    section: the bins whose waves arrive within the lags.
    velocity, error: (mode, frequency), the phase velocity in m/s and its standard deviation.
    model_off: (mode,), the median share by which `modelled` differs from it; 0 without a model.
    """

    def __init__(
        self,
        sums: Array,
        sampling: LagSampling,
        settings: BallisticSettings,
        frequency: Array,
        modelled: Array | None,
    ) -> None:
        self.sampling, self.settings, self.frequency = sampling, settings, frequency
        rows, spectra, distance, windows = unpack(sums)
        if not rows.size:
            raise InputError(
                f"monitor_ballistic: no pair has {settings.component} correlations in the "
                "reference. Choose a `reference` and a `component` with data."
            )
        bins = Bins(distance, windows, "vertical" if settings.component == "ZZ" else "horizontal")
        whole = Section(rows, spectra[0].T, bins)
        self.section = self._arrived(whole)
        self.velocity, self.error = np.full((2, len(settings.modes), frequency.size), np.nan)
        count, self.warnings = self.section.rows.size, list[str]()
        few = f"the pairs fill only {count} distance bins of {settings.bin_width:g} m"
        given = settings.modes[0].phase_velocity is not None
        if given:
            self.velocity.T[:] = [mode.phase_velocity for mode in settings.modes]
        elif modelled is not None:
            self.velocity[:] = modelled
        elif not self._enough:
            raise InputError(
                f"monitor_ballistic: {few}, and picking a phase velocity takes {FEWEST_BINS}. "
                "Give each mode a phase_velocity, or give a `model`."
            )
        sampled = [
            np.interp(sampling.frequency, frequency[row > 0], row[row > 0])
            for row in self.velocity
            if (row > 0).any()
        ]
        waves: list[Waves | None] = [None] * len(settings.modes)
        if self._enough and not given:
            curves = self._pick(whole, sampled)
            sampled = [curve.at(sampling.frequency)[0] for curve in curves]
            waves = [curve.waves for curve in curves]
            self.velocity, self.error, _ = np.stack([c.at(frequency) for c in curves], axis=1)
        elif not given:
            self.warnings.append(
                f"phase_velocity is the model's and is not measured: {few}, and picking takes "
                f"{FEWEST_BINS}"
            )
        outside = ~np.array([in_band(mode, frequency) for mode in settings.modes])
        self.velocity[outside] = self.error[outside] = np.nan
        spectrum, bins = self.section.spectrum, self.section.bins
        self.monitors = [
            ModeMonitor.of(sampling, mode, settings, frequency, spectrum, bins, speed, fit)
            for mode, speed, fit in zip(settings.modes, sampled, waves, strict=True)
        ]
        self.model_off = np.zeros(len(settings.modes))
        if modelled is not None:
            self.model_off = np.nanmedian(np.abs(modelled / self.velocity - 1), axis=1)
        self.warnings += self._doubts()

    @property
    def wrong_model(self) -> bool:
        """Whether the model's phase velocity is far from that of any mode."""
        return bool((self.model_off > _MODEL_TOLERANCE).any())

    def variables(self, count: int) -> Layout:
        """Return the phase velocities, the section of `count` bins and its FK spectrum."""
        sampling, section = self.sampling, self.section
        band = (self.frequency[0], self.frequency[-1])
        lag = sampling.lags(6 * band[1])
        traces, windows = np.full((count, lag.size), np.nan, np.float32), np.zeros(count, np.int64)
        gain = band_gain(sampling.frequency, band, sampling.nyquist)
        waves = sampling.traces(section.spectrum.T * gain, lag)
        traces[section.rows] = waves / np.abs(waves).max()
        windows[section.rows] = section.bins.windows
        held = np.isfinite(self.velocity)
        flag = raised(VelocityFlag.NO_DATA, ~held)
        flag |= raised(VelocityFlag.NOT_MEASURED, held & np.isnan(self.error))
        flag |= raised(VelocityFlag.ONE_DIRECTION, held & (section.bins.wavefield == "inline"))
        variables = labelled(
            phase_velocity_flag=flag,
            phase_velocity=self.velocity,
            phase_velocity_error=self.error,
            lag=lag,
            section=traces,
            section_windows=windows,
        )
        if self._enough:
            trials = trial_wavenumbers(section.bins, self.settings)
            power = fk_power(section.spectrum, section.bins, trials)
            power = np.array([np.interp(self.frequency, sampling.frequency, p) for p in power.T]).T
            power /= power.max(axis=1, keepdims=True) + np.finfo(float).tiny
            variables |= labelled(wavenumber=trials, fk_power=power.astype(np.float32))
        return variables

    @property
    def _enough(self) -> bool:
        return self.section.rows.size >= FEWEST_BINS

    @property
    def _latest(self) -> float:
        """The latest arrival (s) whose wavelet ends before the lags are tapered."""
        ringing = max(margin(mode) for mode in self.settings.modes) / 2
        return max((1 - TAPER) * self.sampling.length - ringing, 0.6 * self.sampling.length)

    def _arrived(self, whole: Section) -> Section:
        """Keep the bins whose windows end within the lags, or failing that whose middles do."""
        windows = np.array([mode.group_velocity for mode in self.settings.modes])
        section = whole.within(self._latest * windows.min())
        if section.rows.size < FEWEST_BINS:
            section = whole.within(self._latest * np.sqrt(windows.prod(axis=1)).min())
        if not section.rows.size:
            nearest = whole.bins.distance[0]
            raise InputError(
                f"monitor_ballistic: at {windows.min():g} m/s a wave takes "
                f"{nearest / windows.min():.3g} s over the shortest pair of {nearest:.0f} m, and "
                f"the lags end at {self.sampling.length:g} s. Correlate with a longer max_lag, or "
                "check group_velocity and the stations' positions."
            )
        return section

    def _pick(self, whole: Section, expected: list[Array]) -> list[Curve]:
        """Pick the modes, and again on a longer section if they outrun their windows' ends."""

        def pick(section: Section) -> list[Curve]:
            return pick_modes(
                section.spectrum, section.bins, self.sampling, self.settings, expected
            )

        spectrum, bins = self.section.spectrum, self.section.bins
        trials = trial_wavenumbers(bins, self.settings)
        highest = highest_wavenumbers(self.sampling, self.settings)
        wanted = np.any([in_band(m, self.sampling.frequency) for m in self.settings.modes], axis=0)
        rows = np.flatnonzero(wanted)[:: -(-wanted.sum() // 32)]
        self.section.bins = likelier_wavefield(spectrum[rows], bins, trials, highest[rows])
        whole.bins = replace(whole.bins, wavefield=self.section.bins.wavefield)
        curves = pick(self.section)
        group = np.hstack([curve.at(curve.frequency)[2] for curve in curves])
        longer = whole.within(self._latest * np.nanquantile(group, 0.05))
        if longer.bins.distance.max(initial=0) > 1.1 * self.section.bins.distance[-1]:
            self.section, curves = longer, pick(longer)
        return curves

    def _doubts(self) -> Iterator[str]:
        """Say what cannot be measured, and where the model does not suit the data."""
        if self.section.bins.wavefield == "inline":
            yield (
                "The noise comes from one direction. phase_velocity takes it to run along the "
                "pairs, and is too high by 1 / cos θ if it comes at an angle θ"
            )
        farthest = self.section.bins.distance[-1]
        for index, monitor in enumerate(self.monitors):
            frequency, velocity = monitor.meter.frequency, self.velocity[index, monitor.rows]
            gaps = {
                "no phase velocity stands out of the noise": np.isnan(velocity),
                f"the pairs, up to {farthest:.0f} m, are too short to measure a change": (
                    monitor.span[0] > farthest
                ),
            }
            number = monitor.meter.mode.number
            for reason, where in gaps.items():
                if where.any():
                    low, high = frequency[where][[0, -1]]
                    yield f"Mode {number} from {low:.3g} to {high:.3g} Hz: {reason}"
            if (off := self.model_off[index]) > _MODEL_TOLERANCE:
                yield (
                    f"Mode {number}: the model's phase velocity is {100 * off:.0f} % off the "
                    "data's, so depths may be wrong. Check the model and the mode's number"
                )

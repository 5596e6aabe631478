"""The media behind one interface: their speeds, and their Green's functions as calls."""

import logging
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from noisecloud.compute.memory import machine_memory
from noisecloud.core.attributes import derive, described, plain
from noisecloud.core.errors import InputError
from noisecloud.core.plan import Call
from noisecloud.core.projection import Projection
from noisecloud.dispersion.medium import Wanted
from noisecloud.layers.model import read_model
from noisecloud.layers.waves import Layers, Mode, require_mode, solve_mode
from noisecloud.sources import acoustic
from noisecloud.sources.green import Array, Cylindrical, MapGeometry, SimulatedGreen, Speeds
from noisecloud.sources.inputs import Map, map_in_band, read_velocity
from noisecloud.sources.settings import MediumSettings

log = logging.getLogger(__name__)
Chosen = TypeVar("Chosen", bound=MediumSettings)

LAYER_UNITS = {"thickness": "m", "vp": "m/s", "vs": "m/s", "density": "kg/m3"}
# Updates of a node in one simulation: about an hour's work.
MOST_UPDATES = 1e12


def check_memory(needed: float, what: str, fix: str, worker: int = 0) -> None:
    """Refuse to take more bytes than half of this machine has, and than a `worker` has."""
    limit = max(machine_memory() / 2, worker)
    if not needed <= limit:
        raise InputError(
            f"{what} would take {needed / 1e9:.3g} GB, too large for memory: the limit here is "
            f"{limit / 1e9:.3g} GB. {fix}"
        )


def check_spacing(spacing: float, speeds: Speeds, highest: float, fix: str) -> None:
    """Refuse a grid that aliases conj(G_a) G_b, which swings twice in a wavelength."""
    limit = speeds.wavelength / 2
    if spacing >= limit:
        raise InputError(
            f"The grid's spacing of {spacing:g} m is too coarse for the band: at {highest:.3g} Hz "
            f"the wavelength is {speeds.wavelength:.4g} m. Use a spacing below {limit:.4g} m, "
            f"better {limit / 2:.3g} m, or {fix}. Speeds are in m/s."
        )


@dataclass(frozen=True)
class Uniform:
    """Scalar waves of one speed: G = -(i/4) H0(2π f r / c)."""

    velocity: float

    def speeds(self, band: tuple[float, float]) -> Speeds:
        return Speeds(self.velocity / band[1], self.velocity, self.velocity)

    def green(self, layout: MapGeometry, frequency: Array) -> Call:
        wavenumber = 2 * np.pi * frequency / self.velocity
        return Call(Cylindrical, layout, wavenumber, np.full(frequency.size, 0.25))

    def scaled(self, factor: float) -> "Uniform":
        return Uniform(factor * self.velocity)

    def variables(self) -> dict[str, Any]:
        return {"velocity": ((), self.velocity, described("m/s", "wave speed"))}


@dataclass(frozen=True)
class Dispersive:
    """Scalar waves as in `Uniform`, whose phase velocity is given at closely spaced frequencies.

    velocity: that at the middle of the band.
    """

    velocity: float
    frequency: Array
    phase: Array

    def _at(self, frequency: Array, values: Array) -> Array:
        return np.interp(frequency, self.frequency, values)

    def speeds(self, band: tuple[float, float]) -> Speeds:
        slowness = np.gradient(self.frequency / self.phase, self.frequency)
        inside = np.geomspace(*band, 50)
        group = 1 / self._at(inside, slowness)
        return Speeds(self._at(inside, self.phase)[-1] / band[1], group.min(), group.max())

    def green(self, layout: MapGeometry, frequency: Array) -> Call:
        wavenumber = 2 * np.pi * frequency / self._at(frequency, self.phase)
        return Call(Cylindrical, layout, wavenumber, np.full(frequency.size, 0.25))

    def scaled(self, factor: float) -> "Dispersive":
        return Dispersive(factor * self.velocity, factor * self.frequency, factor * self.phase)

    def variables(self) -> dict[str, Any]:
        along = "velocity_frequency"
        return Uniform(self.velocity).variables() | {
            "phase_velocity": (along, self.phase, described("m/s", "phase velocity")),
            along: (along, self.frequency, described("Hz", "frequency of phase_velocity")),
        }


@dataclass(frozen=True)
class Layered:
    """The fundamental Rayleigh mode: G_ZZ = -i H0(k r) / (4 c U ∫ ρ |u|² dz), in m/N."""

    layers: Layers
    force: str

    def _modes(self, frequency: Array) -> list[Mode]:
        require_mode(self.layers, frequency)
        return [solve_mode(self.layers, value) for value in frequency]

    def speeds(self, band: tuple[float, float]) -> Speeds:
        modes = self._modes(np.geomspace(*band, 12))
        group = [mode.group_velocity for mode in modes]
        return Speeds(modes[-1].phase_velocity / band[1], min(group), max(group))

    def green(self, layout: MapGeometry, frequency: Array) -> Call:
        phase, group, energy, ellipticity = np.transpose(
            [
                (mode.phase_velocity, mode.group_velocity, mode.energy, mode.ellipticity)
                for mode in self._modes(frequency)
            ]
        )
        wavenumber, amplitude = 2 * np.pi * frequency / phase, 0.25 / (phase * group * energy)
        return Call(Cylindrical, layout, wavenumber, amplitude, ellipticity, self.force)

    def scaled(self, factor: float) -> "Layered":
        thickness, vp, vs, density = (getattr(self.layers, name) for name in LAYER_UNITS)
        return Layered(Layers(thickness, factor * vp, factor * vs, density), self.force)

    def variables(self) -> dict[str, Any]:
        return {
            name: ("layer", getattr(self.layers, name), described(unit, f"{name} of the layer"))
            for name, unit in LAYER_UNITS.items()
        }


@dataclass(frozen=True)
class Acoustic:
    """Scalar waves in a map of speeds, whose edge values go on beyond it."""

    velocity: Map
    time_step: float | None

    def speeds(self, band: tuple[float, float]) -> Speeds:
        slowest, fastest = float(self.velocity.values.min()), float(self.velocity.values.max())
        return Speeds(slowest / band[1], slowest, fastest)

    def duration(self, layout: MapGeometry) -> float:
        """Return the time (s) in which the slowest wave gets from any station to any node."""
        east = abs(layout.station_x[:, None] - layout.x[[0, -1]]).max(axis=1)
        north = abs(layout.station_y[:, None] - layout.y[[0, -1]]).max(axis=1)
        return float(np.hypot(east, north).max() / self.velocity.values.min())

    def green(self, layout: MapGeometry, frequency: Array) -> Call:
        acoustic.devito()
        speeds = self.speeds((frequency[0], frequency[-1]))
        mesh = acoustic.Mesh.around(layout, speeds.wavelength)
        stable = mesh.stable_step(speeds.fastest)
        if self.time_step is None:
            log.info("time_step = %.3g, derived from the data", 0.8 * stable)
        elif self.time_step > stable:
            raise InputError(
                f"time_step = {self.time_step:g} s is unstable for {speeds.fastest:g} m/s on cells "
                f"of {min(mesh.steps):.4g} m. Use less than {stable:.3g} s, or leave it out."
            )
        # The wake that follows a pulse in two dimensions holds the lowest frequencies.
        duration = 1.25 * self.duration(layout) + 3 / frequency.mean()
        step = self.time_step or 0.8 * stable
        cells, fix = mesh.x.size * mesh.y.size, "Use a smaller or coarser map, or a lower band."
        if cells * duration / step > MOST_UPDATES:
            raise InputError(
                f"Each simulation would take {duration / step:.3g} steps on {cells:,} nodes, more "
                f"than the limit of {MOST_UPDATES:g} updates. Raise time_step if it is set. {fix}"
            )
        kept = 8 * layout.station_x.size * frequency.size * layout.x.size * layout.y.size
        snapshots = 4 * frequency[-1] * duration + 50
        check_memory(kept + 8 * cells * snapshots, "The simulated wavefields", fix)
        velocity = self.velocity.at(mesh.x[None, :], mesh.y[:, None])
        simulation = acoustic.Simulation(mesh, velocity, step, duration, frequency)
        places = enumerate(zip(layout.station_x, layout.station_y, strict=True))
        fields = [Call(simulation.run, *at, key=("simulation", row)) for row, at in places]
        return Call(SimulatedGreen, fields, nbytes=int(kept + 8 * cells * snapshots))

    def variables(self) -> dict[str, Any]:
        x, y, values = self.velocity
        return {
            "velocity": (("velocity_y", "velocity_x"), values, described("m/s", "wave speed")),
            "velocity_x": ("velocity_x", x, described("m", "local easting")),
            "velocity_y": ("velocity_y", y, described("m", "local northing")),
        }


Medium = Uniform | Dispersive | Layered | Acoustic


def open_medium(
    settings: MediumSettings,
    projection: Projection,
    x: Array,
    y: Array,
    wanted: Wanted,
    cube: Any = None,
) -> Medium:
    """Read the medium of `settings`, for stations at x, y (m). Without one, measure the `cube`."""
    assert wanted.band
    if settings.kind == "layered":
        return Layered(read_model(settings.model), settings.force)
    velocity = cube if settings.velocity is None else settings.velocity
    if hasattr(velocity, "data_vars") and settings.has_map:
        velocity = map_in_band(velocity, wanted.band, projection)
    elif not settings.has_map and not isinstance(velocity, float):
        frequency, phase = np.array(wanted.curve(velocity).smoothed(), float)
        velocity = float(f"{np.interp(np.mean(wanted.band), frequency, phase):.4g}")
        log.info("velocity = %g, derived from the data", velocity)
        if settings.kind == "uniform" and np.ptp(phase):
            return Dispersive(velocity, frequency, phase)
    if settings.kind == "uniform":
        return Uniform(velocity)
    return Acoustic(read_velocity(velocity, projection, x, y), settings.time_step)


def recorded(settings: Chosen, medium: Medium) -> tuple[Chosen, dict[str, str]]:
    """Return the settings without the results that they hold, and where `velocity` came from."""
    settings = derive(settings, medium=settings.kind)
    update = {
        key: plain(one) for key, one in settings if hasattr(one, "data_vars") and key != "stations"
    }
    about = {}
    if settings.model is None and (settings.velocity is None or "velocity" in update):
        origin = "correlations" if settings.velocity is None else "dispersion"
        about["velocity_from"] = "tomography" if settings.has_map else origin
        if isinstance(medium, Uniform | Dispersive):
            update["velocity"] = medium.velocity
    return settings.model_copy(update=update), about


def phase_range(medium: Medium, frequency: float) -> tuple[float, float]:
    """Return the lowest and the highest phase velocity (m/s) of a medium at a frequency (Hz)."""
    speeds = medium.speeds((frequency, frequency))
    lowest = speeds.wavelength * frequency
    return lowest, speeds.fastest if isinstance(medium, Acoustic) else lowest


def stored_medium(result: Any) -> Medium:
    """Return the medium whose `variables` a result of `invert_sources` holds."""
    if "vs" in result:
        return Layered(Layers(*(result[name].values for name in LAYER_UNITS)), result.force)
    if "phase_velocity" in result:
        curve = (result[name].values for name in ("velocity_frequency", "phase_velocity"))
        return Dispersive(float(result["velocity"]), *curve)
    if not result["velocity"].ndim:
        return Uniform(float(result["velocity"]))
    velocity = Map(*(result[name].values for name in ("velocity_x", "velocity_y", "velocity")))
    return Acoustic(velocity, result.attrs.get("time_step"))

"""Settings of `model_correlations`, and of `invert_sources` and `[sources.NAME]`."""

import numbers
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from noisecloud.core.settings import (
    Band,
    Count,
    Data,
    DispersionCheck,
    Extent,
    Fraction,
    GroupName,
    LayeredModel,
    Names,
    NonNegative,
    Positive,
    Settings,
    or_result,
    table_or_switch,
)
from noisecloud.dvv.settings import DvvSettings
from noisecloud.stations.address import StationSource

MOST_ITERATIONS = 1000


def _speed_or_map(value: Any) -> Any:
    if isinstance(value, bool | list | tuple):
        raise ValueError("must be a number in m/s, or a velocity map")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not 0 < float(value) < float("inf"):
        raise ValueError("must be above 0, in m/s")
    return float(value) if isinstance(value, numbers.Real) else value


def _codes(codes: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(codes)) < len(codes):
        raise ValueError("must name each component once")
    return codes


def _slowest_first(speeds: tuple[float, float]) -> tuple[float, float]:
    if speeds[0] > speeds[1]:
        raise ValueError("must be [slowest, fastest] in m/s")
    return speeds


Components = Annotated[Names, AfterValidator(_codes)]


class MediumSettings(Settings):
    """The medium, which modelling and inversion describe alike."""

    medium: Literal["uniform", "layered", "acoustic"] | None = Field(
        None,
        description='"uniform" (scalar waves), "layered" (Rayleigh waves in `model`) or '
        '"acoustic" (finite differences). Default: "layered" if `model` is given, "acoustic" if '
        '`velocity` is a map, else "uniform".',
    )
    velocity: Annotated[
        Data, AfterValidator(_speed_or_map), or_result("dispersion", "tomography")
    ] = Field(
        None,
        description="Wave speed in m/s: a number, or a map as a DataArray over (y, x) or "
        "(latitude, longitude), a NetCDF or .npz file, or a table with those columns and "
        "`velocity`. Or a result of `measure_dispersion` or `map_velocity`, such as "
        '"dispersion/main". Without this and `model`, `invert_sources` measures it from the cube.',
    )
    model: LayeredModel = Field(
        None,
        description="Layers of the layered medium: a file or DataFrame with `thickness` (m), "
        "`vp`, `vs` (m/s) and `density` (kg/m³), the last row being the half-space; or a "
        'result of `invert_layers`, such as "layers/main". Default: none.',
    )
    force: Literal["Z", "N", "E"] = Field(
        "Z", description='Direction of all sources in the layered medium. Default: "Z".'
    )
    time_step: Positive | None = Field(
        None,
        description="Time step of the acoustic simulation, in s. Default: 0.8 of the largest "
        "stable one.",
    )

    @property
    def kind(self) -> str:
        """The medium that is named, or else implied."""
        if self.medium or self.model is not None:
            return self.medium or "layered"
        return "acoustic" if self.has_map else "uniform"

    @property
    def has_map(self) -> bool:
        """Whether `velocity` varies from place to place."""
        if isinstance(self.velocity, GroupName):
            return self.velocity.kind == "tomography"
        if hasattr(self.velocity, "data_vars"):
            return "velocity" in self.velocity
        return not isinstance(self.velocity, float | None)

    @model_validator(mode="after")
    def _one_medium(self) -> Self:
        given = (self.velocity is not None) + (self.model is not None)
        if given == 2 or not (given or isinstance(self, SourceSettings)):
            raise ValueError(
                "give either velocity (a number in m/s, or a map) or model (a table of layers)"
            )
        if (self.kind == "layered") != (self.model is not None):
            raise ValueError('model goes with medium = "layered", and velocity with the others')
        if self.kind == "uniform" and self.has_map:
            raise ValueError('a velocity map needs medium = "acoustic"; or give one number in m/s')
        if self.time_step is not None and self.kind != "acoustic":
            raise ValueError('time_step applies only to medium = "acoustic"; remove it')
        if self.force != "Z" and self.kind != "layered":
            raise ValueError("force applies only to the layered medium; remove it, or give model")
        codes = getattr(self, "components", None) or ()
        if self.kind != "layered" and len(codes) > 1:
            raise ValueError("a scalar medium has one component; name one, or give model")
        if self.kind == "layered" and any(len(c) != 2 or set(c) - set("ZNERT") for c in codes):
            raise ValueError('components must be two of Z, N, E, R and T each, such as "ZR"')
        return self


class ModelSettings(MediumSettings):
    """What `model_correlations` needs besides the source map."""

    stations: StationSource = Field(
        description="A station file, or a folder or glob of them; a DataFrame indexed by label "
        "with `latitude` and `longitude` or `x` and `y` (m); or a cube that has positions."
    )
    spectrum: Data = Field(
        description="Power of the sources, a DataArray over `frequency` (Hz) and maybe `time`, "
        "or a table with `frequency` and `power`. It is zero outside the frequencies given."
    )
    lag: Data = Field(
        None,
        description="Evenly spaced, increasing lags in s. Default: all that direct waves reach, "
        "with eight samples in the shortest period.",
    )
    components: Components = Field(
        ("ZZ",), description='Components; several need the layered medium. Default: ["ZZ"].'
    )
    pairs: Annotated[
        tuple[Literal["cross", "auto"], ...],
        BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
    ] = Field(("cross",), min_length=1, description='"cross", "auto" or both. Default: ["cross"].')


class SourceSettings(MediumSettings):
    """Settings of the inversion for noise sources."""

    dispersion: DispersionCheck = Field(
        None,
        description="A result of `measure_dispersion`. If it differs from the given medium by "
        "over 10 %, the maps are flagged. Default: none; in a project, the first `[dispersion]` "
        "table of the same correlations.",
    )
    band: Band | None = Field(
        None,
        description="[lowest, highest] in Hz; data and model are filtered alike. Default: around "
        "the peak of the spectrum, as far as it stays above 3 % of it.",
    )
    spectrum: Data = Field(
        None,
        description="Power of the sources, times that of any filter the records went through: a "
        "DataArray over `frequency` (Hz), or a table with `frequency` and `power`. Default: "
        "estimated from each step's data.",
    )
    components: Components | None = Field(
        None,
        description='Components to fit; several need the layered medium. Default: ["ZZ"], or the '
        "only one of the cube.",
    )
    spacing: Positive | None = Field(
        None,
        description="Distance between the map's nodes, in m. Default: a quarter of the shortest "
        "wavelength, or half of basis_spacing if that is less.",
    )
    extent: Extent | None = Field(
        None,
        description="[xmin, xmax, ymin, ymax] of the map, in m. Default: the array with half of "
        "its width on every side, or the ring.",
    )
    basis: Literal["grid", "ring"] = Field(
        "grid",
        description='Gaussians on a "grid" over the map, or on a "ring" around the array for '
        'distant sources. Default: "grid".',
    )
    basis_spacing: Positive | None = Field(
        None,
        description="Distance between the Gaussians, in m. Default: what gives 600 to 1000 of "
        "them on a grid, fewer for more pairs, and 72 on a ring.",
    )
    basis_width: Positive | None = Field(
        None,
        description="Distance at which a Gaussian has fallen to 1/e, in m. Default: 0.8 of "
        "basis_spacing.",
    )
    ring_radius: Positive | None = Field(
        None,
        description="Radius of the ring about the array's centre, in m. Default: four times the "
        "array's radius, or what fits in extent.",
    )
    measurement: Literal["branches", "asymmetry"] = Field(
        "branches",
        description='Fit the log energy of both "branches", or only their "asymmetry", which no '
        'gain or normalisation of a trace changes. Default: "branches".',
    )
    gains: bool = Field(
        True,
        description="Fit a gain for each station and step, so that a loud site or sensor does "
        "not become a source. Default: true.",
    )
    refine_velocity: bool = Field(
        True,
        description="Scale the speeds of a uniform or layered medium by the factor, from 0.75 to "
        "1.5, that best fits the waveforms of the first steps. Default: true.",
    )
    window: Literal["branch", "surface-wave"] = Field(
        "branch",
        description='Measure the whole "branch", as far as direct waves reach, or a window about '
        'the "surface-wave" between the two stations. Default: "branch".',
    )
    group_velocity: Annotated[tuple[Positive, Positive], AfterValidator(_slowest_first)] | None = (
        Field(
            None,
            description="[slowest, fastest] in m/s of the surface-wave window, which is widened "
            "by the wavelet's length. Default: the medium's in the band.",
        )
    )
    weighting: Literal["snr", "equal"] = Field(
        "snr",
        description='Data errors from each branch\'s signal-to-noise ratio ("snr"), or all '
        '"equal". Default: "snr".',
    )
    error_floor: Positive = Field(
        0.05, description="Error of ln E that even noise-free data have. Default: 0.05."
    )
    damping: NonNegative | None = Field(
        None,
        description="Pull of the coefficients towards the uniform map, a pure number; its square "
        "weighs the prior. Default: √(0.7 / number of Gaussians).",
    )
    smoothing: NonNegative = Field(
        0.1,
        description="Pull of each coefficient towards its neighbours, a pure number like "
        "damping. Default: 0.1.",
    )
    start: Literal["waveforms", "uniform"] = Field(
        "waveforms",
        description='Try a linear fit of the "waveforms" as the first step, which avoids local '
        'minima, or go on from the "uniform" map by energies alone. Default: "waveforms".',
    )
    max_iterations: Count = Field(
        30, le=MOST_ITERATIONS, description="The most updates of one step's map. Default: 30."
    )
    tolerance: Fraction = Field(
        0.02,
        description="Stop once two updates in a row lower the objective by less than this "
        "fraction. Default: 0.02.",
    )
    predicted: bool = Field(
        False, description="Also return the predicted correlations. Default: false."
    )
    kernels: bool = Field(
        False, description="Also return the source kernel of each branch. Default: false."
    )
    bias: Annotated[DvvSettings | None, BeforeValidator(table_or_switch)] = Field(
        None,
        description="Also return the apparent dv/v that the sources cause: true, or a table with "
        "the settings of `measure_dvv`. Default: false.",
    )

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        if self.ring_radius is not None and self.basis != "ring":
            raise ValueError('ring_radius applies only to basis = "ring"; set that, or remove it')
        if self.group_velocity is not None and self.window != "surface-wave":
            raise ValueError(
                'group_velocity applies only to window = "surface-wave"; set that, or remove it'
            )
        return self

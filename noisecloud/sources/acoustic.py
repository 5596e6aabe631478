"""Green's functions of u_tt / c² - ∇²u = δ by finite differences, through Devito.

By reciprocity one simulation, with its source at a station, gives that station's Green's function
to every node. The edges absorb with the perfectly matched layer of Grote and Sim (2010,
arXiv:1001.0319).
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from noisecloud.core.errors import InputError, require
from noisecloud.dsp.filters import ramp
from noisecloud.sources.green import Array, Fields, MapGeometry

ORDER = 8
# The largest stable c dt √(1/dx² + 1/dy²) of leapfrog steps with that order in space.
COURANT = 0.78
NODES_PER_WAVELENGTH = 4
# Cells around the map: first some for a station's footprint, then the absorbing ones.
CLEAR, ABSORBING = 5, 16

# Devito's code generation is not thread-safe, and takes longer than a small simulation, so each
# thread builds its operator once, alone.
_building = threading.Lock()
_thread = threading.local()


def devito() -> Any:
    return require("devito", extra="acoustic", purpose="The acoustic medium")


@contextlib.contextmanager
def _keeping_float_mode() -> Iterator[None]:
    """Devito's kernels make the thread flush tiny numbers to zero, and leave it so."""
    library, state = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    library.fegetenv(state)
    try:
        yield
    finally:
        library.fesetenv(state)


@dataclass(frozen=True)
class Mesh:
    """The simulation's axes (m), and the slices of them that are the map's nodes."""

    x: Array
    y: Array
    columns: slice
    rows: slice

    @classmethod
    def around(cls, layout: MapGeometry, wavelength: float) -> "Mesh":
        """Refine and extend the map's grid until it resolves the waves and holds the stations."""

        def axis(nodes: Array, stations: Array) -> tuple[Array, slice]:
            split = int(np.ceil((nodes[1] - nodes[0]) * NODES_PER_WAVELENGTH / wavelength))
            step, span = (nodes[1] - nodes[0]) / split, (nodes.size - 1) * split + 1
            before, after = (
                int(np.ceil(max(beyond, 0) / step)) + CLEAR + ABSORBING
                for beyond in (nodes[0] - stations.min(), stations.max() - nodes[-1])
            )
            values = nodes[0] + step * np.arange(-before, span + after)
            return values, slice(before, before + span, split)

        (x, columns), (y, rows) = axis(layout.x, layout.station_x), axis(layout.y, layout.station_y)
        return cls(x, y, columns, rows)

    @property
    def steps(self) -> tuple[float, float]:
        return float(self.x[1] - self.x[0]), float(self.y[1] - self.y[0])

    def stable_step(self, fastest: float) -> float:
        """Return the longest stable time step, in s."""
        return COURANT / (fastest * float(np.hypot(1 / self.steps[0], 1 / self.steps[1])))


@dataclass(frozen=True)
class Simulation:
    """velocity: (y, x) on the mesh, in m/s. The waves are followed for `duration` s."""

    mesh: Mesh
    velocity: Array
    time_step: float
    duration: float
    frequency: Array

    @property
    def stride(self) -> int:
        """Time steps between snapshots, few enough that the pulse does not alias into the band."""
        return max(int(1 / (3.2 * self.frequency[-1] * self.time_step)), 1)

    @property
    def snapshots(self) -> int:
        return int((self.duration + 8 / self.frequency[-1]) / (self.stride * self.time_step)) + 2

    @_keeping_float_mode()
    def run(self, x: float, y: float) -> Fields:
        """Return G(frequency, node) for the station at (x, y)."""
        mesh, step, (dx, dy) = self.mesh, self.time_step, self.mesh.steps
        time = step * np.arange((self.snapshots - 1) * self.stride + 2)
        phase = (np.pi * (0.5 * self.frequency[-1] * time - 1.5)) ** 2
        pulse = (1 - 2 * phase) * np.exp(-phase)  # Ricker's, which leaves no static field behind
        # Lengths are in units of dx and times in steps, which keeps float32 away from its limits.
        speed = self.velocity * step / dx
        operator, arrays = _operator(speed.shape, dy / dx, time.size, self.stride, self.snapshots)
        for name in ("u", "px", "py"):
            arrays[name].data[:] = 0
        arrays["speed2"].data[:] = speed**2
        arrays["zy"].data[:] = _absorption(mesh.y.size, speed.max() * dx / dy)
        arrays["zx"].data[:] = _absorption(mesh.x.size, speed.max())
        arrays["pulse"].data[:] = pulse * dx / dy
        arrays["point"].data[:] = np.outer(_impulse(mesh.y, y), _impulse(mesh.x, x))
        operator.apply(time_m=0, time_M=time.size - 2)

        # A leapfrog scheme behaves at this frequency as the wave equation does at the true one.
        warped = np.arcsin(np.pi * self.frequency * step) / (np.pi * step)
        transform = np.exp(-2j * np.pi * warped[:, None] * time)
        kept = transform[:, :: self.stride][:, : self.snapshots] * self.stride
        fade = ramp(np.linspace(8, 0, self.snapshots))
        kept = (kept * fade / (transform @ pulse)[:, None]).astype(np.complex64)
        field = np.asarray(arrays["saved"].data)[:, mesh.rows, mesh.columns]
        field = field.reshape(self.snapshots, -1)
        return kept.real.copy() @ field + np.complex64(1j) * (kept.imag.copy() @ field)


def _absorption(size: int, speed: float) -> Array:
    """Return the damping in one time step, for a nominal reflection of 1e-4."""
    depth = np.maximum(ABSORBING - np.minimum(np.arange(size), np.arange(size)[::-1]), 0)
    return 1.5 * np.log(1e4) * speed / ABSORBING * (depth / ABSORBING) ** 2


def _impulse(axis: Array, position: float) -> Array:
    """Return a point between nodes as a Kaiser-windowed sinc (Hicks 2002, Geophysics 67, 156)."""
    offset = (axis - position) / (axis[1] - axis[0])
    window = np.i0(6.31 * np.sqrt(np.maximum(1 - (offset / 4) ** 2, 0))) / np.i0(6.31)
    return np.sinc(offset) * window * (abs(offset) < 4)


def _operator(*key: Any) -> tuple[Any, dict[str, Any]]:
    if getattr(_thread, "key", None) != key:
        with _building:
            _thread.built, _thread.key = _build(*key), key
    return _thread.built


def _build(
    shape: tuple[int, int], aspect: float, steps: int, stride: int, snapshots: int
) -> tuple[Any, dict[str, Any]]:
    dv = devito()
    from codepy import CompileError
    from pytools.prefork import ExecError

    dv.configuration["log-level"] = "WARNING"
    y, x = (
        dv.SpaceDimension(name, spacing=dv.Constant(name=f"h_{name}", value=value))
        for name, value in (("y", aspect), ("x", 1.0))
    )
    grid = dv.Grid(shape, extent=((shape[0] - 1) * aspect, shape[1] - 1.0), dimensions=(y, x))
    time = grid.time_dim
    u = dv.TimeFunction(name="u", grid=grid, time_order=2, space_order=ORDER)
    px, py = (dv.TimeFunction(name=name, grid=grid, space_order=ORDER) for name in ("px", "py"))
    speed2, point = (dv.Function(name=name, grid=grid) for name in ("speed2", "point"))
    zy = dv.Function(name="zy", dimensions=(y,), shape=shape[:1])
    zx = dv.Function(name="zx", dimensions=(x,), shape=shape[1:])
    pulse = dv.Function(name="pulse", dimensions=(time,), shape=(steps,))
    sometimes = dv.ConditionalDimension("sometimes", parent=time, factor=stride)
    saved = dv.TimeFunction(
        name="saved", grid=grid, time_dim=sometimes, save=snapshots, space_order=0
    )
    force = speed2 * (u.laplace + px.dxc + py.dyc + point * pulse)
    drag, corner = (zx + zy) / 2, zx * zy / 2
    middle = (u + u.forward) / 2
    equations = [
        dv.Eq(saved, u),
        dv.Eq(u.forward, (force + 2 * u - (1 - drag + corner) * u.backward) / (1 + drag + corner)),
        dv.Eq(px.forward, ((1 - zx / 2) * px + (zy - zx) * middle.dxc) / (1 + zx / 2)),
        dv.Eq(py.forward, ((1 - zy / 2) * py + (zx - zy) * middle.dyc) / (1 + zy / 2)),
    ]
    operator = dv.Operator(equations, subs=grid.spacing_map, language="C")
    try:
        operator.cfunction  # noqa: B018 (compiles it, while the lock is held)
    except (ExecError, CompileError) as error:
        raise InputError(
            f'medium = "acoustic" needs a working C compiler on every worker: {error}. Install '
            "gcc and the C library's headers (on Debian: apt install gcc libc6-dev), or give "
            "velocity as one number."
        ) from None
    return operator, {f.name: f for f in (u, px, py, speed2, point, zy, zx, pulse, saved)}

"""Instrument responses in plain numpy, by the rules of evalresp.

The transfer functions are those of the SEED manual (version 2.4, appendix C). ObsPy's evalresp
is not used: it takes seconds to import, and its globals make it unsafe in threads.
"""

import dataclasses
import hashlib
import math
import threading
from collections import OrderedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noisecloud.core.errors import InputError
from noisecloud.core.times import iso
from noisecloud.stations.inventory import ALWAYS, MOTION, Epoch, ResponseStage, si_units

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

CACHE_BYTES = 256 * 2**20
_CACHE_ENTRIES = 4096
#: The share by which stages and sensitivity may differ, as in evalresp.
_AGREEMENT = 0.05
_PIECE = 4096
_ROOTS = ("laplace", "hertz", "z")
_DIGITAL = ("z", "fir", "symmetric", "iir")

_cache: OrderedDict[tuple[str, bytes], Complex] = OrderedDict()
_lock = threading.Lock()


def velocity_response(epoch: Epoch, frequency: ArrayLike) -> Complex:
    """Return counts per m/s at each frequency (Hz), whatever motion the sensor takes in.

    The sign of the phase is that of `numpy.fft.rfft`: divide a record's spectrum by it. It is 0
    at 0 Hz unless the sensor is flat in velocity there. The result is cached and read-only.
    Raises InputError if the epoch has no response that gives ground velocity.
    """
    frequency = np.asarray(frequency, float)
    grid = hashlib.sha1(frequency.tobytes(), usedforsecurity=False).digest()
    with _lock:
        key = (epoch.digest, grid)
        if key not in _cache:
            values = _evaluate(epoch, frequency.ravel())
            values.flags.writeable = False
            _cache[key] = values
            size = sum(held.nbytes for held in _cache.values())
            while len(_cache) > 1 and (size > CACHE_BYTES or len(_cache) > _CACHE_ENTRIES):
                size -= _cache.popitem(last=False)[1].nbytes
        _cache.move_to_end(key)
        return _cache[key].reshape(frequency.shape)


def disagreement(epoch: Epoch) -> str:
    """Say how the product of the stages departs from the stated sensitivity, if it does."""
    response, stated = epoch.response, epoch.sensitivity
    if not (response and stated and response.frequency is not None and epoch.input_units in MOTION):
        return ""
    # An accelerometer may state it at 0 Hz, where its response to velocity is 0.
    at = np.array([response.frequency or 1e-9])
    # Slow channels often state it at a frequency that their digital filters take out.
    analog = tuple(s._replace(kind="gain") if s.kind in _DIGITAL else s for s in response.stages)
    readings = epoch, dataclasses.replace(epoch, response=response._replace(stages=analog))
    per_unit = stated * (2j * np.pi * at[0]) ** (MOTION[epoch.input_units] - 1)
    try:
        ratios = [_evaluate(reading, at)[0] / per_unit for reading in readings]
    except InputError:
        return ""
    if all(abs(abs(ratio) - 1) > _AGREEMENT for ratio in ratios):
        return f"its stages multiply to {abs(ratios[0]):.3g} times its stated sensitivity"
    # Below a sensor's corner the phase alone turns the sign, so the gains must say so too.
    gains = math.prod(stage.gain or stated for stage in response.stages)
    if gains * stated < 0 or any(stage.factor < 0 for stage in response.stages):
        opposite = all(ratio.real < -0.7 for ratio in ratios)
        return "its stages and its stated sensitivity have opposite signs" * opposite
    return ""


def _refusal(epoch: Epoch, cause: str) -> InputError:
    since = "" if epoch.start == ALWAYS else f" from {iso(epoch.start)}"
    return InputError(
        f"{epoch.seed_id}{since} {cause}. Give `stations` with its full response, leave the "
        "channel out, or choose another `response`."
    )


def _evaluate(epoch: Epoch, frequency: Real) -> Complex:
    if epoch.response is None:
        raise _refusal(epoch, "has no response stages")
    stages, units, reference = epoch.response
    if any(stage.kind == "polynomial" for stage in stages):
        raise _refusal(epoch, "has a polynomial response, which no filter undoes")
    motion, factor = si_units(units)
    if motion not in MOTION:
        raise _refusal(epoch, f"records {motion or 'an unknown unit'}, not ground motion")
    if len(stages) == 1 and stages[0].gain is None and epoch.sensitivity:
        stages = (stages[0]._replace(gain=epoch.sensitivity / factor, gain_frequency=reference),)
    if reference is None:
        reference = next((s.gain_frequency for s in stages[::-1] if s.gain_frequency), 0.0)

    total = np.full(frequency.shape, factor, complex)
    with np.errstate(all="ignore"):
        for number, stage in enumerate(stages, 1):
            if not stage.gain or (stage.kind in _DIGITAL and not stage.rate and _filters(stage)):
                raise _refusal(epoch, f"lacks the gain or the sampling rate of stage {number}")
            scale = stage.gain * _normalisation(stage, reference)
            if not (scale and math.isfinite(scale)):
                raise _refusal(epoch, f"gives the gain of stage {number} where it passes nothing")
            total *= scale * _transfer(stage, frequency)
        total *= (2j * np.pi * frequency) ** (MOTION[motion] - 1)
    total[(frequency == 0) & ~np.isfinite(total)] = 0
    if not np.isfinite(total).all():
        raise _refusal(epoch, "has a response that is not finite")
    return total


def _filters(stage: ResponseStage) -> bool:
    """Whether a stage depends on frequency, unlike a digitiser's single coefficient."""
    return len(stage.top + stage.bottom) > (0 if stage.kind in _ROOTS else 16)


def _normalisation(stage: ResponseStage, reference: float) -> float:
    """Return the factor that makes the stage's modulus 1 where its gain is given.

    Like evalresp, trust the file's own factor if that is at the sensitivity's frequency.
    """
    if stage.kind in ("gain", "list"):
        return 1.0
    stated = [stage.gain_frequency, *([stage.factor_frequency] if stage.kind in _ROOTS else [])]
    if stage.gain_frequency is not None and any(at != reference for at in stated):
        return float(1 / np.abs(_transfer(stage, np.array([stage.gain_frequency]))[0]))
    if stage.kind == "fir":
        total = np.frombuffer(stage.top, complex).real.sum()
        return 1.0 if abs(total - 1) <= 0.02 else float(1 / total)
    return stage.factor


def _transfer(stage: ResponseStage, frequency: Real) -> Complex:
    """Return a stage's transfer function without its gain and its normalisation."""
    top, bottom = np.frombuffer(stage.top, complex), np.frombuffer(stage.bottom, complex)
    values = np.ones(frequency.shape, complex)
    if stage.kind == "gain":
        return values
    if stage.kind == "list":
        return _listed(top.real, bottom, frequency)
    s = 1j * frequency * (1 if stage.kind.endswith("hertz") else 2 * np.pi)
    interval = 1 / (stage.rate or 1)
    if stage.kind in _ROOTS:
        variable = np.exp(s * interval) if stage.kind == "z" else s
        for zero in top:
            values *= variable - zero
        for pole in bottom:
            values /= variable - pole
        return values
    variable = np.exp(-s * interval) if stage.kind in _DIGITAL else s
    values = _polynomial(top, variable) / _polynomial(bottom, variable)
    if stage.kind not in ("fir", "symmetric"):
        return values
    # A symmetric filter's delay is taken to be corrected in full, whatever the file says.
    symmetric = np.array_equal(top, top[::-1])
    return values * np.exp(s * ((top.size - 1) / 2 * interval if symmetric else stage.correction))


def _polynomial(coefficients: Complex, x: Complex) -> Complex:
    """Return the sum of c[k] x^k, or 1 for no coefficients.

    Cutting the n coefficients into √n runs leaves most of the work to one matrix product.
    """
    if not coefficients.size:
        return np.ones(x.shape, complex)
    run = math.isqrt(coefficients.size)
    runs = np.pad(coefficients, (0, -coefficients.size % run)).reshape(-1, run)
    result = np.zeros(x.shape, complex)
    for start in range(0, x.size, _PIECE):
        piece, total = x[start : start + _PIECE], result[start : start + _PIECE]
        powers = np.ones((run + 1, piece.size), complex)
        for k in range(run):
            np.multiply(powers[k], piece, out=powers[k + 1])
        for partial in (runs @ powers[:-1])[::-1]:
            total *= powers[-1]
            total += partial
    return result


def _listed(known: Real, values: Complex, frequency: Real) -> Complex:
    """Interpolate a list of amplitudes and phases with cubic splines; hold its ends."""
    from scipy.interpolate import make_interp_spline

    known, first = np.unique(known, return_index=True)
    if known.size < 2:
        return np.full(frequency.shape, np.nan, complex)
    curves = [values.real[first], np.unwrap(np.radians(values.imag[first]))]
    spline = make_interp_spline(known, curves, k=min(3, known.size - 1), axis=1)
    amplitude, phase = spline(np.clip(frequency, known[0], known[-1]))
    return amplitude * np.exp(1j * phase)

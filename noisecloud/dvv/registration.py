"""The parts of a reference, brought into line before they are summed.

The plain mean over a large step holds two copies of the coda, and over a reversal of polarity none.
If the coda slowly decorrelates, each step matches only its own time in the mean, and a trend is
lost. So runs of steps are compared with their neighbours, and each is moved back by what is found.
"""

from typing import NamedTuple

import numpy as np

from noisecloud.dsp.differences import Index
from noisecloud.dvv.coda import Array, Complex
from noisecloud.dvv.comparison import Comparison
from noisecloud.dvv.stretching import energy, scaled, unit

#: A reference is cut into at most so many runs. Each is compared with those so far away.
RUNS, APART = 16, (1, 2, 5)
#: Runs whose mean keeps this share of their energy are in line already.
IN_LINE = 0.98
#: A run is moved only if some lie this many errors from the middle.
SIGNIFICANT = 3.0


class Moves(NamedTuple):
    """How each coda differs from its reference: by `dvv`, a `shift` in s, and a `sign`."""

    dvv: Array
    shift: Array
    sign: Array

    def at(self, rows: Index) -> "Moves":
        """Return those of some rows."""
        return Moves(*(each[rows] for each in self))

    def undone(self, comparison: Comparison, codas: Complex) -> Complex:
        """Return `codas` without their moves."""
        return scaled(comparison.coda.unshifted(codas, self.shift, self.dvv), self.sign)


class Registered(NamedTuple):
    """A reference's `runs` (run, side, sample) in line, and the `share` of each.

    moves: of its steps; None where none is needed. alike: its steps that agree as they are.
    """

    runs: Complex
    share: Array
    moves: Moves | None
    alike: Index


def register(comparison: Comparison, codas: Complex, steps: Index, counts: Array) -> Registered:
    """Bring some `steps` of `codas` into line. counts: (time,), the windows in each step."""
    parts = np.array_split(steps, min(RUNS, steps.size))
    windows = np.array([counts[part].sum() for part in parts])
    weights = (counts[part] / total for part, total in zip(parts, windows, strict=True))
    runs = np.array(
        [
            np.tensordot(weight.astype(np.float32), codas[part], 1)
            for weight, part in zip(weights, parts, strict=True)
        ]
    )
    share, moves = windows / windows.sum(), None
    kept = energy(unit(comparison.coda.cut(runs)).mean(axis=0, keepdims=True))[0]
    if comparison.settings.align_reference and kept < IN_LINE and len(runs) > 1:
        moves = _moves(comparison, runs, share)
    if moves is None:
        return Registered(runs, share, None, steps)
    run_of = np.repeat(np.arange(len(parts)), [part.size for part in parts])
    delay = np.abs(moves.dvv - moves.dvv[:, None]) * np.mean(comparison.coda.window)
    delay += np.abs(moves.shift - moves.shift[:, None])
    alike = (delay * comparison.coda.carrier < 0.15) & (moves.sign == moves.sign[:, None])
    most = alike[(alike @ share).argmax()]
    return Registered(moves.undone(comparison, runs), share, moves.at(run_of), steps[most[run_of]])


def _moves(comparison: Comparison, runs: Complex, share: Array) -> Moves | None:
    """Return the moves that best explain the comparisons of `runs`, if any is significant."""
    size = len(runs)
    later, earlier = np.nonzero(np.isin(np.arange(size)[:, None] - np.arange(size), APART))
    found = comparison.in_blocks(
        lambda rows: comparison.stretch(runs[later[rows]], runs[earlier[rows]]), later.size
    )
    good = (found["flag"] == 0) & np.isfinite(found["dvv_error"])
    if not good.any():
        return None
    later, earlier = later[good], earlier[good]
    dvv, shift = (
        _levels(later, earlier, found[name][good], found[f"{name}_error"][good], size)
        for name in ("dvv", "shift")
    )
    # The leading eigenvector has the signs that agree best with all comparisons.
    agreement = 1e-3 * np.eye(size, k=-1)
    agreement[later, earlier] = (found["sign"] * found["coherence"] ** 2)[good]
    degree = np.abs(agreement + agreement.T).sum(axis=1)
    sign = np.where(np.linalg.eigh(agreement - np.diag(degree))[1][:, -1] < 0, -1.0, 1.0)
    sign *= 1 if sign @ share * 2 + sign[0] * 1e-6 > 0 else -1
    if not (dvv.any() or shift.any() or (sign < 0).any()):
        return None
    return Moves(dvv - dvv @ share, shift, sign)


def _levels(later: Index, earlier: Index, difference: Array, error: Array, size: int) -> Array:
    """Return x of zero median with x[later] - x[earlier] near `difference`; 0 unless significant.

    A run that straddles a step matches both of its sides, so misfits are weighed down. A run that
    matches none follows its neighbours.
    """
    typical = np.median(error) + 1e-30
    error, eye = np.maximum(error, typical / 3), np.eye(size)
    design, ties = eye[later] - eye[earlier], np.diff(eye, axis=0)
    weight = (typical / error) ** 2
    for _ in range(8):
        normal = design.T * weight @ design + 1e-6 * ties.T @ ties + 1 / size
        levels = np.linalg.solve(normal, design.T @ (weight * difference))
        misfit = (difference - design @ levels) / error
        weight = (typical / error) ** 2 / (1 + misfit**2 / 4) + 1e-4
    levels -= np.median(levels)
    return levels * (np.abs(levels).max() > SIGNIFICANT * typical)

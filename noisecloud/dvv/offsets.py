"""One zero for all members of a mean: the fit of dvv[member, time] = series[time] + offset[member].

A pair's zero is the mean of its own steps in the reference. One that lacks some of them has
another zero, and would make the mean jump when it comes or goes.

A long record is fitted in runs of steps. The offsets of a run are the true ones plus a constant,
so the runs are joined by the same fit, and the whole record is never held.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from noisecloud.dsp.differences import Array, Index, Mask
from noisecloud.dvv.members import Members, summing


class Offsets(NamedTuple):
    """The fit to some steps. Each is (member,).

    offset: NaN where no common step ties a member to the others. weight: 1 / its variance.
    held: its values in the reference that defines the zero. possible: the most that it could hold.
    """

    offset: Array
    weight: Array
    held: Array
    possible: Array


def fit_offsets(members: Members, dvv: Array, error: Array, first: Mask) -> Offsets:
    """Fit `dvv` (member, time), in which NaN is left out. `first` marks the zero's reference."""
    known = np.isfinite(dvv) & np.isfinite(error)
    # A step that is a whole reference has no error, and ties its pair like any other.
    typical = np.median(error[positive]) if (positive := known & (error > 0)).any() else 1.0
    variance = np.where(positive, error, typical).astype(float) ** 2
    dvv, held = np.where(known, dvv, 0.0), (known & first).sum(axis=1) * 1.0
    # Members that follow the series badly count less, and no single step counts very much.
    residual = _fit(members, dvv, known / variance)[2]
    between = ((residual**2 - variance) * known / variance).sum(axis=1)
    between = np.maximum(between, 0) / np.maximum((known / variance).sum(axis=1), 1e-300)
    offset, weight, _ = _fit(members, dvv, known / (variance + between[:, None]))
    possible = (members.sum(known & first) > 0).sum(axis=1)[members.mean]
    return Offsets(np.where(_tied(members, known, held), offset, np.nan), weight, held, possible)


def join_offsets(members: Members, parts: Sequence[Offsets]) -> Offsets:
    """Return the fit to all steps of `parts`."""
    offset, weight, held, possible = np.stack(parts, axis=2)
    known, held = np.isfinite(offset), held.sum(axis=1)
    offset, weight, _ = _fit(members, np.where(known, offset, 0), known * weight)
    offset = np.where(_tied(members, known, held), offset, np.nan)
    return Offsets(offset, weight, held, possible.sum(axis=1))


def anchored(members: Members, found: Offsets, share: float) -> tuple[Array, Array]:
    """Return each member's offset and its error, on the zero of the reference.

    Members that hold this `share` of the reference define that zero, and have no offset. Where
    there is none, the offsets average to zero.
    """
    tied = np.isfinite(found.offset)
    anchor = tied & (found.held >= share * found.possible)
    weight = np.where((members.sum(anchor) > 0)[members.mean], anchor, tied * (found.held + 1e-9))
    with np.errstate(invalid="ignore", divide="ignore"):
        zero = members.sum(weight * np.nan_to_num(found.offset)) / members.sum(weight)
        error = np.where(tied & (found.weight > 0), found.weight**-0.5, 0)
    # With no value at all to learn from, the members keep the zeros that they have.
    anchor |= (members.sum(tied) == 0)[members.mean]
    return np.where(anchor, 0, found.offset - zero[members.mean]), np.where(anchor, 0, error)


def _fit(members: Members, values: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return the least-squares offsets, up to a constant; their weights; and the residuals."""
    total = members.sum(weight)[members.mean]
    share = np.divide(weight, total, out=np.zeros_like(weight), where=total > 0)

    def centred(each: Array) -> Array:
        return each - members.sum(share * each)[members.mean]

    own = (weight * (1 - share)).sum(axis=1)
    # Scaled like this, the equations of all means are alike, and are solved as one.
    scale = np.divide(1, np.sqrt(own), out=np.zeros_like(own), where=own > 0)

    def pull(each: Array) -> Array:
        return scale * np.einsum("mt,mt->m", weight, centred(each))

    matrix = LinearOperator((own.size,) * 2, lambda x: pull((scale * x)[:, None]), dtype=float)
    offset = scale * cg(matrix, pull(values), rtol=1e-8, atol=1e-8)[0]
    return offset, own, centred(values - offset[:, None])


def _tied(members: Members, known: Mask, held: Array) -> Mask:
    """Mark those that common steps tie together and that hold most of the zero's reference."""
    member, step = np.nonzero(known)
    count, steps = known.shape
    cell = count + members.mean[member] * steps + step
    size = count + members.size * steps
    links = sparse.coo_array((np.ones(member.size, bool), (member, cell)), (size, size))
    island: Index = connected_components(links, directed=False)[1][:count]
    worth = (summing(island, size) @ (held + 1e-9 * known.sum(axis=1)))[island]
    order = np.lexsort((worth, members.mean))
    best = np.empty(members.size, np.intp)
    best[members.mean[order]] = island[order]
    return (island == best[members.mean]) & known.any(axis=1)

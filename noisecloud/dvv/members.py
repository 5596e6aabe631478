"""Which series belong to which mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from noisecloud.dsp.differences import Array, Index, Mask
from noisecloud.dsp.medians import median


def summing(bins: Index, size: int) -> sparse.csr_array:
    """Return the matrix that adds rows up into `size` bins."""
    return sparse.csr_array((np.ones(bins.size), (bins, np.arange(bins.size))), (size, bins.size))


@dataclass(frozen=True)
class Members:
    """The members of `size` means. Values are (member, n), and what is found of them (mean, n).

    mean: the one that each member belongs to, rising. trace: its pair × components + component.
    stations: (member, 2), the numbers of those at its ends.
    """

    mean: Index
    trace: Index
    stations: Index
    size: int

    @classmethod
    def of(cls, pairs: sparse.csr_array, ends: Index, components: int) -> "Members":
        """Take all components of the `pairs` (mean, pair), whose stations are `ends` (pair, 2)."""
        mean, pair = (np.repeat(each, components).astype(np.intp) for each in pairs.nonzero())
        trace = pair * components + np.arange(pair.size) % components
        return cls(mean, trace, ends[pair], pairs.shape[0])

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summing(self.mean, self.size)

    def sum(self, values: Array | Mask) -> Array:
        """Return the sum over each mean's members."""
        return self._summing @ values

    def median(self, values: Array) -> Array:
        """Return the median of each mean's members, without their NaN."""
        counts = np.bincount(self.mean, minlength=self.size)
        found = np.full((self.size, values.shape[1]), np.nan)
        for count in np.unique(counts[counts > 0]):
            alike = values[counts[self.mean] == count].reshape(-1, count, values.shape[1])
            rows = alike.swapaxes(1, 2).reshape(-1, count)
            found[counts == count] = median(rows).reshape(-1, values.shape[1])
        return found

"""How a step of pressure at the surface reaches a depth."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def step_response(age: ArrayLike, time_constant: ArrayLike) -> NDArray[np.float64]:
    """Return the share of a step that has arrived after `age`: erfc √(τ / age) (Roeloffs 1988).

    time_constant: τ = z² / 4D, for the depth z and the diffusivity D, in the unit of `age`.
    """
    with np.errstate(divide="ignore"):
        return special.erfc(np.sqrt(np.divide(time_constant, age)))

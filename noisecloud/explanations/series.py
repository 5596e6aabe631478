"""One series, from its values to the variables of the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noisecloud.cube.flags import raised
from noisecloud.dvv.measured import Array
from noisecloud.explanations.fitting import OUTLIER, SeriesFit, between_trials, robust_sizes
from noisecloud.explanations.flags import ResidualFlag, TermFlag
from noisecloud.explanations.responses import ModelTerm
from noisecloud.explanations.uncertainty import FitErrors

#: A fit needs so many more values than it has parameters.
_SPARE = 8


class SeriesExplainer:
    """Fits `terms` at the steps `fitted`, and evaluates them at all steps."""

    def __init__(self, terms: Sequence[ModelTerm], fitted: slice) -> None:
        self.terms, self.fitted = terms, fitted
        self.shapes = [np.ascontiguousarray(term.shapes[:, fitted]) for term in terms]
        self.squares = [one**2 for one in self.shapes]
        self.rounding = [1e-9 * abs(term.shapes[[0, -1]]).max() for term in terms]
        self.absent = np.zeros(terms[0].shapes.shape[1], bool)
        for term in terms:
            self.absent |= False if term.absent is None else term.absent

    def explain(self, dvv: Array, error: Array, flagged: NDArray[np.bool_]) -> dict[str, Any]:
        """Return the variables of one series, from its rows of `MeasuredSeries.load`."""
        count, held = len(self.terms), (np.isfinite(dvv) & ~self.absent)[self.fitted]
        names = ("coefficient", "coefficient_error", "time_constant", "time_constant_error")
        found: dict[str, Any] = {name: np.full(count, np.nan) for name in names}
        found |= {"dvv": dvv, "dvv_error": error, "flagged_count": flagged.sum()}
        found |= {"offset": np.nan, "variance_explained": np.nan, "outlier_count": 0}
        found |= {"flag": np.full(count, TermFlag.NO_DATA), "fit_count": held.sum()}
        found |= {"contribution": np.full((count, dvv.size), np.nan)}
        found["residual_flag"] = raised(ResidualFlag.DVV_FLAGGED, flagged)
        if held.sum() >= _SPARE + sum(min(len(one), 2) for one in self.shapes):
            self._fill(found, dvv[self.fitted], error[self.fitted], held)
        found["predicted"] = found["offset"] + found["contribution"].sum(axis=0)
        found["residual"] = dvv - found["predicted"]
        unexplained = np.isnan(found["residual"]) & (found["residual_flag"] == 0)
        found["residual_flag"] |= raised(ResidualFlag.NO_DATA, unexplained)
        return found

    def _fill(self, found: dict[str, Any], data: Array, error: Array, held: NDArray) -> None:
        # A step that is its own reference has no error, and must not take all the weight.
        usual = np.median(error[held & (error > 0)]) if (held & (error > 0)).any() else 1.0
        precision = held * usual / np.fmax(error, usual)
        ranges = (np.ptp(one[[0, -1]][:, held], axis=1).max() for one in self.shapes)
        used = [n for n, one in enumerate(ranges) if one > self.rounding[n]]
        level = np.median(data[held])
        data = np.where(held, data - level, 0)
        doubts = [self.terms[n].doubt for n in used]
        fit = SeriesFit(
            [self.shapes[n] for n in used],
            [None if one is None else one[:, self.fitted] for one in doubts],
            data,
            precision,
        )
        fit.run([self.squares[n] for n in used])
        errors = FitErrors(fit, [k for k, n in enumerate(used) if self.terms[n].sudden])
        found["flag"][:], found["contribution"][:] = TermFlag.CONSTANT, 0
        found["coefficient"][used], found["offset"] = (
            fit.coefficients[:-1],
            level + fit.coefficients[-1],
        )
        residual, pasts = fit.residual, {}
        for k, (n, place) in enumerate(zip(used, fit.places, strict=True)):
            found["coefficient_error"][n], spread, found["flag"][n] = errors.of(k)
            term, factor = self.terms[n], found["coefficient"][n]
            found["time_constant"][n], found["time_constant_error"][n] = _time(term, place, spread)
            found["contribution"][n] = factor * between_trials(term.shapes, place)
            if term.doubt is not None and term.absent is not None:
                doubt = between_trials(term.doubt, place)
                lacking, guessed = term.absent & (doubt > 0), abs(factor) * doubt > 2 * fit.scatter
                found["contribution"][n, lacking] = np.nan
                found["residual_flag"] |= raised(ResidualFlag.NO_ENVIRONMENT, lacking)
                found["residual_flag"] |= raised(ResidualFlag.PAST_ASSUMED, guessed & ~lacking)
                if term.since is not None:
                    past = term.past(found["time_constant"][n])
                    if (4 * abs(factor) * doubt * past)[self.fitted][held].max() > fit.scatter:
                        pasts[n] = past
        if pasts:
            # How full a reservoir was when its table began is not known, and neither is the
            # weather that a delay still brings. The fit has avoided those steps; they now tell.
            shapes = np.array(list(pasts.values()))[:, self.fitted]
            sizes = robust_sizes(shapes, residual, precision / fit.scatter)
            found["contribution"][list(pasts)] += sizes[:, None] * list(pasts.values())
            residual = residual - sizes @ shapes
        if np.ptp(data[held]):
            found["variance_explained"] = 1 - residual[held].var() / data[held].var()
        found["outlier_count"] = np.sum(abs(residual) * precision > OUTLIER * fit.scatter)


def _time(term: ModelTerm, place: float, error: float) -> tuple[float, float]:
    """Return a place among a term's trials, and its error, in s."""
    if term.trials.size == 1:
        return np.nan, np.nan
    if term.logarithmic:
        pace = np.log(term.trials[1] / term.trials[0])
        value = term.trials[0] * np.exp(pace * place)
        return value, value * pace * error
    ends = np.clip([place, place - error, place + error], 0, term.trials.size - 1)
    value, *around = np.interp(ends, range(term.trials.size), term.trials)
    return value, max(abs(around - value))

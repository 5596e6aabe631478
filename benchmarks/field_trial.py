"""Each dv/v method's defaults, and textbook stretching, on a network under field conditions.

python benchmarks/field_trial.py [--conditions clean lines+tremor any4] [--methods ...] [--seeds 20]

Conditions that are joined by + act together; any4 draws four for each seed.
"""

import argparse
import json
import logging
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from field_conditions import CONDITIONS, LAG, STATIONS, TIME, A, B, Network, network_under
from scipy import signal

import noisecloud as nc

METHODS = ("stretching", "mwcs", "wavelet", "dtw", "textbook")
LABELS = np.array([f"XX.S{number}" for number in range(STATIONS)])


class Measured(NamedTuple):
    """dv/v (pair, day), NaN where it is flagged, and the network's mean (day), with errors."""

    dvv: np.ndarray
    error: np.ndarray
    mean: np.ndarray
    mean_error: np.ndarray


class Score(NamedTuple):
    """How one measurement compares with the truth.

    usable: the share of the values with data that are not flagged. Of those, `wrong` miss by over
    five errors; `scatter` is the RMS of their misses, and `ratio` that of miss over error.
    days: the share of the days with data on which the network has a mean. gain: its slope against
    the history. miss: the RMS of its miss over its error.
    """

    usable: float
    wrong: float
    scatter: float
    ratio: float
    days: float
    gain: float
    miss: float


#: The range in which a score is good, under any condition and on clean data.
GOALS = {"wrong": (0, 0.02), "days": (0.9, 1), "gain": (0.9, 1.1), "miss": (0, 1.5)}
CLEAN_GOALS = GOALS | {"usable": (0.97, 1), "ratio": (0.8, 1.25)}
_IDEAL = Score(usable=1, wrong=0, scatter=0, ratio=1, days=1, gain=1, miss=0)
_FORMATS = dict(usable=".0%", wrong=".1%", scatter=".3%", days=".0%")


def conditions_of(row: str, seed: int) -> list[str]:
    """Return the conditions that a row of the table stands for."""
    if row == "any4":
        drawn = np.random.default_rng([seed, 4]).choice(list(CONDITIONS), 4, replace=False)
        return [name for name in CONDITIONS if name in drawn]
    return [] if row == "clean" else row.split("+")


def with_noisecloud(net: Network, ccf: np.ndarray, method: str, **settings: object) -> Measured:
    """Measure with the defaults. Only a reference or clocks that a condition asks for are set."""
    cube = nc.make_cube(
        ccf[:, None],
        pair=list(zip(LABELS[A], LABELS[B], strict=True)),
        component="ZZ",
        time=TIME,
        lag=LAG,
        stations=pd.DataFrame(net.place, LABELS, ["x", "y"]),
        windows=net.windows[:, None],
    ).assign_attrs(band=list(net.band))
    if net.reference_end:
        instant = pd.Timestamp(TIME[net.reference_end]).isoformat()
        settings = {"reference": (str(TIME[0])[:10], instant)} | settings
    if net.clock_std:
        solved = net.clock + np.random.default_rng(0).normal(0, net.clock_std, net.clock.shape)
        clocks = {"clock_error": solved, "clock_error_std": np.full(solved.shape, net.clock_std)}
        settings["clocks"] = xr.Dataset(
            {name: (("station", "time"), values) for name, values in clocks.items()},
            {"station": LABELS, "time": TIME},
        )
    result = nc.measure_dvv(cube, method=method, **settings).squeeze("component").compute()
    return Measured(
        result["dvv"].where(result["flag"] == 0).values,
        result["dvv_error"].values,
        np.where(result.get("network_flag", 0) == 0, result["network_dvv"], np.nan),
        result["network_dvv_error"].values,
    )


def with_textbook(net: Network, ccf: np.ndarray) -> Measured:
    """Stretch the mean over a grid, on 5 to 50 periods, and keep coefficients over 0.5.

    The error is that of Weaver and others (2011), and the mean's the standard error of its pairs.
    """
    low, high = net.band
    first, last = np.minimum(np.array([5, 50]) / np.sqrt(low * high), [12.5, 48])
    inside, trials = (np.abs(LAG) >= first) & (np.abs(LAG) <= last), np.linspace(-0.025, 0.025, 251)
    fine = LAG[0] + np.arange(8 * LAG.size) * (LAG[1] - LAG[0]) / 8
    dvv, best = np.full((2, *ccf.shape[:2]), np.nan)
    for pair, traces in enumerate(ccf):
        reference = signal.resample(np.nanmean(traces[: net.reference_end], axis=0), fine.size)
        bank = np.interp(np.outer(np.exp(trials), LAG[inside]), fine, reference)
        bank, traces = (x / np.linalg.norm(x, axis=1)[:, None] for x in (bank, traces[:, inside]))
        similarity = np.nan_to_num(traces @ bank.T)
        top = similarity[:, 1:-1].argmax(axis=1) + 1
        left, best[pair], right = (similarity[np.arange(top.size), top + k] for k in (-1, 0, 1))
        between = np.clip((left - right) / (2 * (left - 2 * best[pair] + right)), -1, 1)
        dvv[pair] = np.where(best[pair] > 0.5, trials[top] + between * np.diff(trials)[0], np.nan)
    size = 6 * np.sqrt(np.pi / 2) / (high - low) / (np.pi * (low + high)) ** 2
    error = np.sqrt(1 - best**2) / (2 * best) * np.sqrt(size / (2 * (last**3 - first**3)))
    spread = np.nanstd(dvv, axis=0, ddof=1) / np.sqrt(np.isfinite(dvv).sum(axis=0))
    return Measured(dvv, error, np.nanmean(dvv, axis=0), spread)


def scored(net: Network, found: Measured) -> Score:
    """Compare with the truth. Each series has a free zero, unless a fixed reference sets it."""
    miss, mean_miss = found.dvv - net.truth, found.mean - net.history
    if net.reference_end:
        held = net.windows[:, : net.reference_end]
        zero = (net.truth[:, : net.reference_end] * held).sum(axis=1) / held.sum(axis=1)
        miss += zero[:, None]
    else:
        miss -= np.nanmedian(miss, axis=1, keepdims=True)
    good, exists = np.isfinite(miss), np.isfinite(mean_miss + found.mean_error)
    ratio = miss[good] / found.error[good]
    weight = found.mean_error[exists] ** -2.0
    mean_miss = mean_miss[exists] - (weight * mean_miss[exists]).sum() / weight.sum()
    return Score(
        usable=good.sum() / (net.windows > 0).sum(),
        wrong=(np.abs(ratio) > 5).sum() / max(ratio.size, 1),
        scatter=np.sqrt(np.mean(miss[good] ** 2)),
        ratio=np.sqrt(np.mean(ratio**2)),
        days=exists.sum() / (net.windows > 0).any(axis=0).sum(),
        gain=np.polyfit(net.history[exists], found.mean[exists], 1)[0]
        if exists.sum() > 2
        else np.nan,
        miss=np.sqrt(np.mean(mean_miss**2 * weight)),
    )


def trial(row: str, seed: int, methods: Sequence[str], **settings: object) -> dict[str, Score]:
    """Return the score of each method on one network."""
    net = network_under(conditions_of(row, seed), seed)
    ccf, scores = net.record(), {}
    for method in methods:
        found = None if method == "textbook" else with_noisecloud(net, ccf, method, **settings)
        # Days and pairs without a value are expected, and so are their empty means.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            scores[method] = scored(net, found or with_textbook(net, ccf))
    return scores


def missed(row: str, score: Score) -> list[str]:
    """Return the names of the goals that a score misses."""
    goals = CLEAN_GOALS if row == "clean" else GOALS
    return [name for name, (low, high) in goals.items() if not low <= getattr(score, name) <= high]


def cell(name: str, scores: Sequence[Score]) -> str:
    """Return the median of one figure, and in brackets its worst. No value at all is worst."""
    values = np.array([getattr(score, name) for score in scores])
    worst = values[np.argmax(np.abs(values - getattr(_IDEAL, name)))]
    shape = _FORMATS.get(name, ".2f")
    return f"{pd.Series(values).median():{shape}} ({worst:{shape}})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    rows = ["clean", *CONDITIONS, "any4"]
    parser.add_argument("--conditions", nargs="+", default=rows, help=", ".join(rows))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--seeds", type=int, default=20, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--settings", type=json.loads, default={}, help="of measure_dvv, as JSON")
    parser.add_argument("--misses", action="store_true", help="list each seed that misses a goal")
    args = parser.parse_args()
    for name in {name for row in args.conditions for name in conditions_of(row, 0)} - {*CONDITIONS}:
        parser.error(f"{name!r} is no condition. Choose from {', '.join(rows)}.")
    logging.disable(logging.WARNING)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    print("| condition | method |", " | ".join(Score._fields), "| seeds that pass |")
    print("|---|---|" + "--:|" * (len(Score._fields) + 1))
    for row in args.conditions:
        trials = [trial(row, seed, args.methods, **args.settings) for seed in seeds]
        for method in args.methods:
            scores = [each[method] for each in trials]
            cells = [cell(name, scores) for name in Score._fields]
            passed = sum(not missed(row, score) for score in scores)
            print(f"| {row} | {method} |", " | ".join(cells), f"| {passed} |", flush=True)
            for seed, score in zip(seeds, scores, strict=True):
                if args.misses and (names := missed(row, score)):
                    figures = ", ".join(f"{name} {getattr(score, name):.3f}" for name in names)
                    print(f"    seed {seed}, {'+'.join(conditions_of(row, seed))}: {figures}")


if __name__ == "__main__":
    main()

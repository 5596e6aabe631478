"""The real arrays, and how results compare with their published answers."""

import numpy as np
import pandas as pd

import noisecloud as nc


def feidong(data):
    """Return the cube, and the authors' picks from 1 to 4 s."""
    folder = data / "feidong-dispersion"
    stored, picks = np.load(folder / "correlations.npz"), pd.read_csv(folder / "picks.csv")
    cube = nc.make_cube(
        stored["ccf"][:, None, None],
        pair=list(zip(stored["a"], stored["b"], strict=True)),
        component="ZZ",
        time=["2020-01-01"],
        lag=stored["lag"],
        stations=pd.read_csv(folder / "stations.csv", index_col=0),
    )
    return cube, picks[picks.period_s.between(1, 4)]


def against_picks(result, picks):
    """Return the share of picks with an unflagged value, two median differences, and the share
    of phase velocities on another cycle. Both neighbours of a pick's frequency must be unflagged.
    """
    result = result.isel(component=0).sel(pair=(picks.a + "-" + picks.b).to_numpy())
    frequency = 1 / picks.period_s.to_numpy()

    def at_picks(name):
        rows = zip(frequency, result[name].where(result.flag == 0).values, strict=True)
        return np.array([np.interp(one, result.frequency, row) for one, row in rows])

    phase, group = at_picks("phase_velocity"), at_picks("group_velocity")
    ratios = [phase / picks.phase_km_s / 1e3 - 1, group / picks.group_km_s / 1e3 - 1]
    cycles = (result.distance.values * frequency / phase * ratios[0]).dropna()
    return (
        np.isfinite(group).mean(),
        *(one.abs().median() for one in ratios),
        (cycles.abs() > 0.5).mean(),
    )


def wellington(data):
    """Return the cube, and the published phase velocity as a function of frequency."""
    folder = data / "wghs-array"
    stations = pd.read_csv(folder / "nz_wghs_c50.txt", sep="\t", names=["station", "x", "y"])
    stations["station"] = stations["station"].str.replace("_", ".")
    waveforms = nc.open_archive(folder, stations=stations, sampling_rate=50, channels="BHZ")
    cube = nc.correlate(waveforms, band=[2, 15], window=30, max_lag=3, components="ZZ")
    frequency, slowness, _ = np.loadtxt(folder / "nz_wghs_rayleigh_0.txt").T
    return cube.compute(), lambda at: 1 / np.interp(at, frequency, slowness)

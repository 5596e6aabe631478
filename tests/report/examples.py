"""A small result of every kind, and a project whose store holds them all."""

import functools
import itertools

import numpy as np
import pandas as pd
import xarray as xr

import noisecloud as nc
from tests.ballistic.basin import Basin
from tests.dispersion import synthetic
from tests.dvv.synthetic import coda, noise
from tests.layering import basins
from tests.sources import cases
from tests.tomography import trials

#: Names that HTML, plotly or matplotlib would each take for their own markup.
ODD = ["<b>B</b>", "$x^$&amp;", "</script><i>", "_%{y}"]
STATIONS = ["XX.A", *ODD]
PAIRS = list(itertools.combinations(STATIONS, 2))
TIME = pd.date_range("2020-01-01", periods=20)
LAG = np.arange(-300, 301) / 10
#: The ground slows by 0.3 % on the 13th day. No station records on the 6th.
TRUTH = np.where(np.arange(TIME.size) >= 12, -0.003, 0.0)
GAP = 5
DVV = {"band": (0.5, 2.0), "lags": (5, 25), "reference": ("2020-01-01", "2020-01-10")}


@functools.cache
def cube():
    ccf = np.array([coda(TRUTH, LAG, seed) for seed in range(len(PAIRS))])
    ccf += 0.1 * noise(ccf.shape, band=(0.3, 3), rate=10)
    ccf[0, 15] = noise(LAG.shape, band=(0.3, 3), rate=10)
    ccf[:, GAP] = np.nan
    places = pd.DataFrame({"x": [0, 4e3, 9e3, 2e3, 7e3], "y": [0, 1e3, 3e3, 8e3, 6e3]}, STATIONS)
    traces = ccf[:, None].astype(np.float32)
    return nc.make_cube(traces, pair=PAIRS, component="ZZ", time=TIME, lag=LAG, stations=places)


@functools.cache
def tomography():
    pairs = trials.measured(trials.layout(1, 9), trials.blobs, frequency=(1.0, 2.0, 3.0))
    return nc.map_velocity(pairs, spacing=8000)


@functools.cache
def layers():
    return nc.invert_layers(basins.curves(basins.BASIN, count=5))


@functools.cache
def dvv():
    groups = {ODD[0]: STATIONS[:3]}
    return nc.measure_dvv(cube(), **DVV, keep_similarity=True, diagnosis=True, groups=groups)


@functools.cache
def surface_waves():
    return synthetic.single_pair()


@functools.cache
def mwcs():
    return nc.measure_dvv(cube(), **DVV, method="mwcs", keep_delays=True)


@functools.cache
def wavelet():
    return nc.measure_dvv(cube().isel(pair=[1, 2]), **DVV, method="wavelet")


@functools.cache
def explanation():
    weather = pd.DataFrame({"time": TIME, "temperature": np.sin(np.arange(TIME.size))})
    return nc.explain_dvv(dvv(), weather, trend=True, series="station")


@functools.cache
def alarms():
    return nc.detect_changes(dvv(), baseline=("2020-01-01", "2020-01-12"), series="station")


@functools.cache
def clocks():
    return nc.solve_clocks(cube(), band=DVV["band"], trusted=["XX.A"], max_shift=1)


@functools.cache
def maps():
    return nc.map_dvv(dvv(), velocity=2000, mean_free_path=8000, spacing=1000).compute()


@functools.cache
def basin():
    return Basin(stations=16, side=4000, max_lag=25, amplitudes=(1.0,))


@functools.cache
def ballistic():
    load = pd.DataFrame({"time": basin().time, "load": [0, 0, -900, -600, -300, 0, 0, 0]})
    return basin().monitor(model=basin().model, load=load)


@functools.cache
def sources():
    stations = cases.array("spiral", 1000, None, 10)
    source = cases.blobs(np.linspace(-1600, 1600, 33), [(-400, 300, 300, 1)], 0.02)
    lag = np.arange(-60, 61) / 10
    made = cases.direct_cube(source, stations, 1000, cases.bell(1.2, 0.4), lag)
    return nc.invert_sources(made, velocity=1000, spacing=100, max_iterations=3, bias={}).compute()


@functools.cache
def waveforms():
    """Two days of white noise of 10 counts at 1 Hz; the second station lacks the last 6 hours."""
    samples = 10 * np.random.default_rng(0).standard_normal((2, 1, 172800), np.float32)
    samples[1, :, -21600:] = np.nan
    time = pd.date_range(TIME[0], periods=172800, freq="s")
    coords = {"station": np.array(STATIONS[:2], object), "channel": ["Z"], "time": time}
    return xr.DataArray(samples, coords, attrs={"units": "counts"}).to_dataset(name="waveform")


@functools.cache
def spectra():
    return nc.measure_spectra(waveforms()).compute()


SETTINGS = """
[dvv.main]
[dvv.mwcs]
[dvv.wavelet]
[clocks.main]
[maps.main]
dvv = "main"
velocity = 2000
mean_free_path = 8000
[ballistic.main]
modes = [{number = 0, band = [0.6, 1.1], group_velocity = [250, 380]}]
[sources.main]
velocity = 1000
[report]
title = "<i>Volcano</i> & co"
truth = "truth.csv"
true_map = "true.npz"
events = [
    {time = 2020-01-13, label = "<b>Quake</b>"},
    {time = 2020-01-03T06:00:00, end = 2020-01-04, label = "Rain"},
    {time = 1999-01-01, label = "Long ago"},
]
"""


def project(folder, settings, **groups):
    """Write a project whose store holds `groups`, named like dvv_main."""
    folder.mkdir(exist_ok=True)
    (folder / "noisecloud.toml").write_text(settings)
    for name, dataset in groups.items():
        nc.save(dataset, folder / "store.zarr", name.replace("_", "/"))
    return folder


def everything(folder):
    project(
        folder,
        SETTINGS,
        correlations_main=cube(),
        dvv_main=dvv(),
        dvv_mwcs=mwcs(),
        dvv_wavelet=wavelet(),
        clocks_main=clocks(),
        maps_main=maps(),
        ballistic_main=ballistic(),
        sources_main=sources(),
    )
    pd.DataFrame({"time": TIME, "dvv": TRUTH}).to_csv(folder / "truth.csv", index=False)
    nodes = np.arange(0, 9001, 3000)
    np.savez(folder / "true.npz", x=nodes, y=nodes[:3], dvv=np.full((3, 4), TRUTH[-1]))
    return folder

"""The whole pipeline on real records with known answers."""

import itertools
import shutil

import numpy as np
import obspy
import pytest
import xarray as xr
from scipy import signal

import noisecloud as nc

UNDERVOLC = """
[waveforms]
archive = "SDS"
stations = "stations.xml"
sampling_rate = 20

[correlations.main]
components = ["ZZ"]
pairs = ["cross"]
band = [0.1, 1.0]
window = 1800
overlap = 0.0
max_lag = 60
normalize = "onebit"
whiten = true
step = "1D"

[dvv.main]
correlations = "main"
band = [0.2, 0.85]
lags = [5, 50]
reference = [2010-09-01, 2010-09-01]
"""


@pytest.fixture(scope="module")
def undervolc(data, tmp_path_factory):
    """The real day, and after it the same day played 0.2 % slower. Gives the records too."""
    folder = tmp_path_factory.mktemp("undervolc")
    shutil.copy(data / "undervolc" / "stations.xml", folder)
    records = []
    for path in sorted((data / "undervolc").glob("SDS/*/*/*/*/*")):
        copy = folder / path.relative_to(data / "undervolc")
        copy.parent.mkdir(parents=True)
        shutil.copyfile(path, copy)
        (trace,) = obspy.read(path)
        records.append(trace.data)
        slow = np.interp(
            np.arange(trace.stats.npts) / 1.002, np.arange(trace.stats.npts), trace.data
        )
        trace.data = np.rint(slow).astype(np.int32)
        trace.stats.starttime += 86400
        trace.write(str(copy.with_suffix(".245")), "MSEED")
    (folder / "noisecloud.toml").write_text(UNDERVOLC)
    nc.run(folder, report=False)
    return folder / "store.zarr", records


def first_day(store):
    return xr.open_zarr(store, group="correlations/main", consolidated=False).ccf.values[:, 0, 0]


def agreement(one, other):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(one, other, strict=True)])


def test_undervolc_agrees_with_plain_numpy(undervolc):
    store, records = undervolc
    band = signal.butter(4, [0.1, 1], "bandpass", fs=100, output="sos")
    inside = np.abs(np.fft.rfftfreq(72000, 0.05) - 0.55) <= 0.45
    windows = [np.sign(signal.sosfiltfilt(band, one)[::5]).reshape(48, -1) for one in records]
    phases = [inside * np.exp(1j * np.angle(np.fft.rfft(one, 72000))) for one in windows]
    stacks = [np.fft.irfft((a.conj() * b).mean(0)) for a, b in itertools.combinations(phases, 2)]
    r = agreement(first_day(store), np.array(stacks)[:, np.arange(-1200, 1201)])
    print("r with numpy:", r)
    assert (r > 0.95).all()


def test_undervolc_agrees_with_the_peers_as_they_do_with_each_other(data, undervolc):
    def comparable(ccf):
        band = signal.butter(4, [0.2, 0.85], "bandpass", fs=20, output="sos")
        return signal.sosfiltfilt(band, ccf.astype(float))[:, 601:1800]

    names = ("msnoise", "seismic", "noisepy", "yam")
    peers = {name: np.load(data / f"undervolc/peers/{name}.npz")["ccf"] for name in names}
    peers |= {"noisepy": np.roll(peers["noisepy"], -1, axis=1), "yam": peers["yam"][:, ::-1]}
    peers = {name: comparable(ccf) for name, ccf in peers.items()}
    ours = comparable(first_day(undervolc[0]))
    for name, ccf in peers.items():
        theirs = np.array([agreement(ccf, peers[other]) for other in names if other != name])
        print(name, agreement(ours, ccf), "peers:", theirs.min(0), theirs.max(0))
        assert (agreement(ours, ccf) > theirs.min(axis=0)).all()
        # The README's figures. yam differs as much from the other three.
        assert agreement(ours, ccf).min() > (0.95 if name == "yam" else 0.99)


def test_a_day_played_slower_is_a_drop_in_velocity(undervolc):
    dvv = nc.open_dataset(undervolc[0], "dvv/main").compute()
    print("dv/v:", dvv.network_dvv.values, dvv.dvv.values.ravel())
    np.testing.assert_allclose(dvv.network_dvv, [0, -0.002], atol=0.0005)
    np.testing.assert_allclose(dvv.dvv[:, 0, 1], -0.002, atol=0.0005)
    assert not dvv.flag.any()


@pytest.mark.parametrize(
    ("normalize", "whiten"), [("none", False), ("onebit", False), ("none", True)]
)
def test_the_tokyo_arrival_is_at_minus_13_7_seconds(data, normalize, whiten):
    waveforms = nc.open_archive(data / "tokyo-pair-1day")
    options = dict(band=(0.3, 1), window=1800, max_lag=100, normalize=normalize, whiten=whiten)
    cube = nc.correlate(waveforms, **options)
    arrival = cube.lag.values[np.abs(signal.hilbert(cube.ccf.values[0, 0, 0])).argmax()]
    print("arrival:", arrival)
    assert arrival == pytest.approx(-13.7, abs=0.3)
    assert cube.distance.item() == pytest.approx(7156, abs=2)

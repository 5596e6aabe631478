"""From day files of random noise to a map of its sources, through `[sources.NAME]`."""

import re
import shutil

import numpy as np
import obspy
import pytest
from scipy import special

import noisecloud as nc
from noisecloud.cli.main import main
from noisecloud.cube.flags import Flag
from tests.sources.cases import array

STATIONS = array("spiral", 20e3, None, 9)
PLACES = (7e3 + 5e3j, -8e3 - 4e3j)
SETTINGS = """
[waveforms]
archive = "SDS"
stations = "stations.csv"
sampling_rate = 1

[correlations.raw]
band = [0.05, 0.3]
window = 3600
max_lag = 100
step = "12h"
normalize = "none"
whiten = false

[sources.main]
correlations = "raw"
velocity = 2000
bias = { band = [0.1, 0.2], lags = [1, 30] }
"""


def half_day(place, rng):
    """Records at 1 Hz of 40 independent sources that are scattered about `place`."""
    frequency = np.fft.rfftfreq(43200)
    inside = abs(frequency - 0.15) < 0.1
    points = place + 2500 * rng.normal(size=(40, 2)) @ [1, 1j]
    spectra = np.zeros((len(STATIONS), frequency.size), complex)
    for point in points:
        distance = abs(STATIONS.values @ [1, 1j] - point)
        phase = 2 * np.pi * frequency[inside] * distance[:, None] / 2000
        noise = rng.normal(size=(inside.sum(), 2)) @ [1, 1j]
        spectra[:, inside] += (special.j0(phase) - 1j * special.y0(phase)) * noise
    return np.fft.irfft(spectra * np.exp(-(((frequency - 0.15) / 0.05) ** 2)))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("project"), np.random.default_rng(0)
    records = np.hstack([half_day(place, rng) for place in PLACES])
    for label, record in zip(STATIONS.index, records, strict=True):
        path = folder / f"SDS/2020/XX/{label[3:]}/LHZ.D/{label}..LHZ.D.2020.001"
        path.parent.mkdir(parents=True)
        header = {"network": "XX", "station": label[3:], "channel": "LHZ"}
        header["starttime"] = obspy.UTCDateTime(2020, 1, 1)
        obspy.Trace(np.rint(1e6 * record).astype(np.int32), header).write(str(path), "MSEED")
    STATIONS.to_csv(folder / "stations.csv", index_label="station")
    (folder / "noisecloud.toml").write_text(SETTINGS)
    return folder


def test_a_dry_run_plans_the_sources_before_their_cube_is_made(project, tmp_path, capsys):
    shutil.copytree(project, tmp_path / "new", ignore=shutil.ignore_patterns("store.zarr"))
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "new"), "--dry-run"])
    assert re.search(r"sources/main +[1-9].*iB", capsys.readouterr().out)


@pytest.mark.filterwarnings("error:The cube was made")
def test_a_table_finds_where_the_noise_was_made(project):
    nc.run(project, workers=1, report=False)
    result = nc.open_dataset(project / "store.zarr", "sources/main").compute()
    assert (result.misfit_reduction > 0.95).all()
    for source, place in zip(result.source, PLACES, strict=True):
        peak = source.isel(source.argmax(...))
        assert abs(complex(peak.x, peak.y) - place) < 4000
    again = nc.measure_source_bias(result, band=(0.1, 0.2), lags=(1, 30))
    assert result.apparent_dvv.notnull().any()
    np.testing.assert_array_equal(again.flag, result.apparent_flag)
    # Past the edge of the search there is no peak to hold a value against float32 rounding.
    inside = again.flag & Flag.SEARCH_EDGE == 0
    np.testing.assert_allclose(
        again.dvv.where(inside), result.apparent_dvv.where(inside), atol=1e-6
    )
    np.testing.assert_allclose(again.dvv, result.apparent_dvv, atol=1e-6, rtol=1e-3)


def correlate(project, **settings):
    waveforms = nc.open_archive(project / "SDS", stations=project / "stations.csv", sampling_rate=1)
    common = {"band": (0.05, 0.3), "window": 3600, "max_lag": 100, "step": "12h", "whiten": False}
    return nc.correlate(waveforms, **common, **settings).compute()


@pytest.mark.filterwarnings("error:The cube was made")
def test_clipping_keeps_the_amplitudes_and_one_bit_does_not(project):
    raw, clipped, signs = (correlate(project, normalize=how) for how in ("none", "clip", "onebit"))

    def distortion(cube):
        return float(np.log(cube.ccf.std("lag") / raw.ccf.std("lag")).std())

    assert distortion(clipped) < 0.005
    assert distortion(signs) > 0.2
    quick = {"velocity": 2000, "basis_spacing": 10e3, "max_iterations": 1}
    nc.invert_sources(clipped, **quick)
    with pytest.warns(UserWarning, match="normalize = 'onebit'"):
        nc.invert_sources(signs, **quick)

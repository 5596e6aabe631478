"""Means of a network whose stations come, go, share their changes and fail."""

import itertools

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.compute.memory import needed
from noisecloud.core.times import DAY
from noisecloud.dvv import stage, zeros
from noisecloud.dvv.means import MeanFlag, weighted_means
from noisecloud.dvv.members import Members
from noisecloud.dvv.offsets import anchored, fit_offsets, join_offsets
from noisecloud.dvv.settings import DvvSettings
from noisecloud.store.ledger import Ledger
from noisecloud.store.location import Store
from noisecloud.store.updates import ResultUpdate
from tests.dvv.synthetic import coda, noise
from tests.project.growing import cube_of

LAG = np.arange(-200, 201) / 8
KEYS = {"band": (0.5, 2), "lags": (3, 23)}
DAYS = 24
TREND = -6e-3 * np.arange(DAYS) / DAYS
NAMES = "ABCD"
PAIRS = list(itertools.combinations(NAMES, 2))


def network(truth=TREND, pairs=PAIRS, components=("ZZ",)):
    truth = np.broadcast_to(truth, (len(pairs) * len(components), DAYS))
    ccf = np.array([coda(one, LAG, seed) for seed, one in enumerate(truth)])
    ccf = (ccf + 0.05 * noise(ccf.shape)).reshape(len(pairs), len(components), DAYS, -1)
    time = pd.date_range("2020-01-01", periods=DAYS)
    places = pd.DataFrame({"x": [0, 3e3, 0, 3e3], "y": [0, 0, 3e3, 3e3]}, list(NAMES))
    return nc.make_cube(ccf, pair=pairs, component=components, time=time, lag=LAG, stations=places)


@pytest.fixture(scope="module")
def cube():
    return network()


def at(cube, station, days):
    has = (cube.station_a == station) | (cube.station_b == station)
    return has & xr.DataArray(np.isin(np.arange(DAYS), days), dims="time")


def without(cube, where):
    return cube.assign(ccf=cube.ccf.where(~where))


def range_of_miss(series, truth=TREND):
    miss = series.values - truth
    return (np.nanmax(miss, axis=-1) - np.nanmin(miss, axis=-1)).max()


def all_pairs(stations, components=1):
    ends = np.repeat(list(itertools.combinations(range(stations), 2)), components, axis=0)
    return Members(np.zeros(len(ends), int), np.arange(len(ends)), ends, 1)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"reference": "none"},
        {"reference": "segments", "reference_length": "6D"},
        {"reference": ("2020-01-01", "2020-01-16")},
        {"reference": [("2020-01-01", "2020-01-04"), ("2020-01-15", "2020-01-18")]},
    ],
)
def test_no_mean_jumps_when_stations_join_and_leave(cube, keys):
    cube = without(cube, at(cube, "D", range(12)) | at(cube, "A", range(19, DAYS)))
    keys = KEYS | keys | {"groups": {"some": ["B", "C", "D"]}}
    result = nc.measure_dvv(cube, **keys)
    for name in ("network_dvv", "station_dvv", "group_dvv"):
        assert range_of_miss(result[name]) < 6e-4, name
    assert not result.network_flag.any()
    aligned = (result.dvv - result.dvv_offset - result.network_dvv).where(result.flag == 0)
    assert abs(aligned.mean("time")).max() < 1.5e-4
    assert range_of_miss(nc.measure_dvv(cube, align_zeros=False, **keys).network_dvv) > 9e-4


def test_a_reversed_polarity_makes_no_jump(cube):
    turned = cube.assign(ccf=cube.ccf * (1 - 2 * at(cube, "B", range(16, DAYS))))
    assert range_of_miss(nc.measure_dvv(turned, **KEYS).network_dvv) < 4e-4


def test_a_component_that_joins_and_the_means_of_delays_and_frequencies():
    cube = network(pairs=PAIRS[:1], components=("ZZ", "NN"))
    cube["ccf"][0, 1, :12] = np.nan
    result = nc.measure_dvv(cube, method="mwcs", keep_delays=True, **KEYS)
    assert max(range_of_miss(result.pair_dvv), range_of_miss(result.network_fit_dvv)) < 7e-4
    result = nc.measure_dvv(cube, method="wavelet", **KEYS)
    assert range_of_miss(result.network_frequency_dvv.mean("frequency")) < 7e-4


def test_maps_take_the_pairs_on_one_zero(cube):
    result = nc.measure_dvv(without(cube, at(cube, "D", range(12))), **KEYS)
    keys = {"velocity": 2000, "mean_free_path": 3000, "spacing": 1500, "model_std": 0.01}
    for given in (result, result.sel(component="ZZ")):
        assert range_of_miss(nc.map_dvv(given, **keys).dvv.mean(["x", "y"])) < 7e-4
    one_step = nc.map_dvv(result.isel(time=-1), **keys).dvv.mean()
    assert one_step == pytest.approx(TREND[-1] - TREND.mean(), abs=4e-4)


def test_stations_that_never_overlap_flag_the_mean():
    cube = network(pairs=[("A", "A"), ("B", "B")])
    result = nc.measure_dvv(
        without(cube, at(cube, "A", range(15, 24)) | at(cube, "B", range(16))), **KEYS
    )
    assert (
        result.network_flag.values.tolist() == [0] * 15 + [MeanFlag.NO_DATA] + [MeanFlag.UNTIED] * 8
    )
    assert result.dvv_offset.isnull().values.ravel().tolist() == [False, True]


@pytest.mark.parametrize("length", [7, 40, 200])
def test_a_relay_of_members_is_tied_in_runs_of_any_length(length):
    rng, step, members = np.random.default_rng(0), np.arange(200), all_pairs(5)
    offsets, start = rng.normal(0, 30, 10), 18 * np.arange(10)[:, None]
    dvv = rng.normal(0, 10, 200).cumsum() + offsets[:, None] + rng.normal(0, 0.1, (10, 200))
    dvv[(step < start) | (step > start + 40)] = np.nan
    runs = np.array_split(dvv, range(length, 200, length), axis=1)
    parts = [fit_offsets(members, run, 0 * run + 0.1, np.ones(run.shape[1], bool)) for run in runs]
    found, _ = anchored(members, join_offsets(members, parts), 1)
    assert np.ptp(found - offsets) < 0.2


def test_offsets_from_many_runs_equal_those_from_one(cube, monkeypatch):
    cube = without(cube, at(cube, "D", range(12)))
    whole = nc.measure_dvv(cube, **KEYS)
    monkeypatch.setattr(zeros, "_VALUES", 1)
    lazy = nc.measure_dvv(cube.chunk(pair=2), **KEYS)
    assert lazy.dvv_offset.chunks
    np.testing.assert_allclose(lazy.dvv_offset, whole.dvv_offset, atol=2e-5)


@pytest.mark.parametrize("align", ["trailing", "centred"])
def test_with_a_fixed_reference_a_new_day_moves_no_mean_and_no_offset(cube, align):
    cube = without(cube, at(cube, "D", range(6)))
    keys = KEYS | {"reference": ("2020-01-01", "2020-01-12"), "stack": "3D", "stack_align": align}
    early, late = (nc.measure_dvv(cube.isel(time=slice(days)), **keys) for days in (12, DAYS))
    assert early.dvv_offset.any()
    xr.testing.assert_allclose(early.isel(time=slice(11)), late.isel(time=slice(11)), atol=1e-8)


def test_the_long_jobs_of_a_cube_in_memory_give_what_short_ones_do():
    keys = {"band": (0.05, 0.3), "lags": (5, 70), "reference": ("2020-01-01", "2020-01-04")}
    cube = cube_of(80).compute()
    short = nc.measure_dvv(cube.chunk(time=10), **keys)
    assert short.dvv.chunksizes["time"] == (64, 16)
    xr.testing.assert_allclose(nc.measure_dvv(cube, **keys), short.compute(), atol=1e-6)


def test_a_new_day_makes_only_the_last_jobs_stale(tmp_path):
    def timeline(days):
        keys = {"band": (0.05, 0.3), "lags": (5, 70), "reference": ("2020-01-01", "2020-01-04")}
        plan = stage.plan(cube_of(days), DvvSettings(**keys), 10**9)
        inputs = [[day, day + DAY - 1, "same"] for day in plan.layout.time.tolist()]
        ledger = Ledger(Store(tmp_path), "dvv/main", afresh=True)
        return set(map(tuple, ResultUpdate(plan, ledger, inputs, "", {}).estimate()[1]))

    changed = {first for first, _, _ in timeline(201) - timeline(200)}
    assert changed == {(pd.Timestamp("2020-01-01") + pd.Timedelta(days=192)).value}


@pytest.mark.parametrize(("stations", "components"), [(3, 1), (4, 3), (6, 1), (20, 1)])
@pytest.mark.parametrize("site", [0, 1, 10])
def test_the_error_counts_shared_stations(stations, components, site):
    rng, members, steps = np.random.default_rng(1), all_pairs(stations, components), 600
    errors = rng.uniform(0.5, 2, (members.trace.size, steps))
    values = rng.normal(0, site, (stations, steps))[members.stations].mean(axis=1)
    pooled = np.tri(steps) - np.tri(steps, k=-16)
    found = weighted_means(
        members, values + rng.normal(0, errors), errors, robust=True, pooled=pooled
    )
    assert 0.8 < np.sqrt(np.mean((found.value / found.error) ** 2)) < 1.25


def test_mirrored_components_count_once():
    cube = network(pairs=[("A", "A")], components=("EN", "NE"))
    cube["ccf"][0, 1] = cube["ccf"].values[0, 0, :, ::-1]
    result = nc.measure_dvv(cube, **KEYS)
    np.testing.assert_allclose(result.network_dvv_error, result.dvv_error[0, 0], rtol=0.05)


def test_a_pair_that_is_far_off_is_outvoted_and_counted():
    truth = np.tile(TREND, (6, 1))
    truth[2, 20:] += 8e-3
    cube, keys = network(truth), KEYS | {"reference": ("2020-01-01", "2020-01-10")}
    result = nc.measure_dvv(cube, **keys)
    assert range_of_miss(result.network_dvv) < 4e-4
    assert result.network_outliers.values.tolist() == [0] * 20 + [1] * 4
    assert range_of_miss(nc.measure_dvv(cube, robust_means=False, **keys).network_dvv) > 1e-3
    # Three pairs cannot outvote one, so the means of its two stations are in doubt.
    doubted = result.station_flag == MeanFlag.MEMBERS_DISAGREE
    assert doubted.sum("time").values.tolist() == [4, 0, 0, 4]


def test_one_value_among_many_that_fail_flags_the_mean(cube):
    ccf = cube.ccf.values.copy()
    ccf[1:, 0, 20] = noise(ccf[1:, 0, 20].shape, seed=5)
    result = nc.measure_dvv(cube.assign(ccf=cube.ccf.copy(data=ccf)), **KEYS)
    assert np.flatnonzero(result.network_flag == MeanFlag.FEW_MEMBERS).tolist() == [20]


def test_the_means_of_half_a_million_traces_fit_a_small_worker():
    pairs = [(f"S{a}", f"S{b}") for a, b in itertools.combinations(range(330), 2)]
    components = ["".join(both) for both in itertools.product("ENZ", repeat=2)]
    ccf = dask.array.zeros((len(pairs), 9, 20, LAG.size), dtype=np.float32, chunks=-1)
    time = pd.date_range("2020-01-01", periods=20)
    cube = nc.make_cube(ccf, pair=pairs, component=components, time=time, lag=LAG)
    plan = stage.plan(cube, DvvSettings(**KEYS), 10**9)
    assert max(needed(plan.needs), needed(plan.previous.needs)) <= 10**9

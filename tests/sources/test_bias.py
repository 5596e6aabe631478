import numpy as np
import pandas as pd
import pytest
import xarray as xr

import noisecloud as nc
from noisecloud.sources.bias import measure_source_bias
from noisecloud.sources.flags import BiasFlag, SourceFlag
from tests.sources.cases import array, direct_cube
from tests.sources.trials import (
    DAYS,
    LAG,
    MEASURE,
    SPECTRUM,
    bias_left,
    drift,
    moving_sources,
)

STATIONS = array("random", 14e3, np.random.default_rng(5), 14)
INVERT = {"velocity": 2000, "basis_spacing": 2500}


@pytest.fixture(scope="module")
def moving():
    cube = drift(0)
    return cube, nc.invert_sources(cube, **INVERT, bias=MEASURE)


def test_the_bias_predicts_the_false_change_on_any_layout_and_with_a_wrong_velocity():
    found = pd.DataFrame(
        bias_left(drift(seed, shifts=(0, 800, 1600)), factor)
        for seed, factor in enumerate([1, 0.9, 1.1] * 2)
    )
    assert not found["flagged"].any()
    assert found["pairs"].median() < 0.05
    assert found["pairs"].max() < 0.2
    # The pairs' false changes can cancel in the mean, but the error that they share stays.
    assert ((found["after"] / found["before"]) ** 2).median() < 0.2
    assert found["after"].max() < 2e-4


def test_a_flagged_map_flags_its_bias_and_a_flagged_reference_flags_all(moving):
    cube = moving[0].isel(time=[0, 1, 2]).copy(deep=True)
    cube["ccf"][:, :, 0] *= -1
    quick = {"velocity": 2000, "basis_spacing": 4000}
    for reference, expected in (("mean", [1, 0, 0]), (("2020-01-01", "2020-01-01"), [1, 1, 1])):
        measure = MEASURE | {"reference": reference}
        result = nc.invert_sources(cube, **quick, bias=measure)
        assert (result.flag & SourceFlag.WAVEFORM_MISFIT > 0).values.tolist() == [1, 0, 0]
        bias = measure_source_bias(result, **measure)
        for flag in (
            result.apparent_flag,
            result.network_apparent_flag,
            bias.flag,
            bias.network_flag,
        ):
            assert ((flag & BiasFlag.DOUBTFUL_SOURCES > 0) == expected).all()
            assert flag.flag_meanings.split()[-1] == "doubtful_sources"


def test_steps_out_of_order_keep_their_own_bias(moving):
    cube = moving[0].isel(time=[4, 0])
    result = nc.invert_sources(cube, **INVERT, bias=MEASURE)
    false = nc.measure_dvv(cube, **MEASURE).dvv
    assert (false.isnull() == result.apparent_dvv.isnull()).all()
    assert (false - result.apparent_dvv).var() < 0.2 * false.var()


def test_a_band_that_the_sources_are_not_mapped_in(moving, caplog):
    _, result = moving
    with pytest.raises(nc.InputError, match="Invert in the band of the dv/v"):
        measure_source_bias(result, band=(0.6, 0.9))
    measure_source_bias(result.isel(pair=[0, 1]), **MEASURE)
    assert "holds only from" not in caplog.text
    measure_source_bias(result.isel(pair=[0, 1]), band=(0.3, 0.9))
    assert "holds only from" in caplog.text


def test_the_call_on_a_stored_result_gives_what_the_setting_gives(moving, tmp_path):
    _, result = moving
    result.to_zarr(tmp_path, consolidated=False)
    bias = measure_source_bias(xr.open_zarr(tmp_path, consolidated=False), **MEASURE)
    np.testing.assert_allclose(bias.dvv, result.apparent_dvv, atol=1e-7)
    np.testing.assert_allclose(bias.network_dvv, result.network_apparent_dvv, atol=1e-7)


def test_a_true_change_does_not_pass_for_a_bias():
    cubes = [
        direct_cube(moving_sources(0).expand_dims(time=[day]), STATIONS, speed, SPECTRUM, LAG)
        for day, speed in zip(DAYS, (1990, 2010), strict=False)
    ]
    cube = xr.concat(cubes, "time", data_vars="minimal")
    result = nc.invert_sources(cube, **INVERT, bias=True)
    assert np.ptp(nc.measure_dvv(cube, **MEASURE).network_dvv.values) > 7e-3
    assert np.ptp(result.network_apparent_dvv.values) < 5e-4


def test_the_coda_and_other_datasets_are_refused(moving):
    cube, result = moving
    with pytest.raises(nc.InputError, match="covers direct waves"):
        measure_source_bias(result, lags=(45, 50))
    for wrong in (cube, result.drop_attrs()):
        with pytest.raises(nc.InputError, match="result of invert_sources"):
            measure_source_bias(wrong)

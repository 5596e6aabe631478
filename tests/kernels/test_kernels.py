"""The compiled loops, and what stands in for them, against numpy and libmseed."""

import io
import platform

import numpy as np
import obspy
import pytest
from numpy._core._multiarray_umath import __cpu_features__

from noisecloud import kernels
from noisecloud.archive import mseed
from noisecloud.dsp import fourier
from noisecloud.dsp.resample import resample
from noisecloud.kernels import build

COMPILER = pytest.mark.needs("cc", "as", "ld")


@pytest.fixture
def compiled():
    if platform.machine() != "x86_64" or not __cpu_features__["AVX2"]:
        pytest.skip("the kernels are for x86-64 with AVX2")
    assert build.build()
    kernels._library.cache_clear()
    assert kernels.kernel("fft")


def do_without(monkeypatch):
    monkeypatch.setattr(kernels, "_library", lambda: None)


@pytest.fixture(params=[pytest.param("compiled", marks=COMPILER), "without"])
def either_way(request, monkeypatch):
    request.getfixturevalue("compiled") if request.param == "compiled" else do_without(monkeypatch)


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert abs(found - expected).max() < 2e-6 * abs(expected).max()


@pytest.mark.usefixtures("either_way")
def test_transforms_of_any_length_are_numpys():
    rng = np.random.default_rng(0)
    for size in [*range(1, 130), 275, 384, 1215, 1500, 11520, 34560]:
        x = rng.standard_normal((2, 3, 2 * size), np.float32).view(np.complex64)
        for sign, function in ((-1, np.fft.fft), (1, lambda z: np.fft.ifft(z, norm="forward"))):
            expected = function(x.astype(complex))
            assert_close(fourier.transform_to_front(x, sign), expected.transpose(2, 0, 1))
            assert_close(fourier.transform(x.copy(), sign), expected)
            assert_close(fourier.transform(x.copy()[:, ::2], sign), expected[:, ::2])


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("size", [32, 40, 45, 90, 120, 9216])
def test_a_band_of_a_real_signal_is_numpys(size):
    x, top = np.random.default_rng(size).standard_normal((2, 3, size), np.float32), size // 2 + 1
    whole = np.fft.rfft(x.astype(float))
    for first, end in [(0, top), (0, 3), (2, 7), (top // 3, top - 2), (top - 4, top)]:
        band, kept = fourier.RealBand(size, first, end), np.zeros_like(whole)
        kept[..., first:end] = whole[..., first:end]
        assert_close(band.spectrum(x), whole[..., first:end])
        assert_close(band.samples(band.spectrum(x)), np.fft.irfft(kept, size))


@COMPILER
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("step", [0.5, 1, 1.25, 2, 2.5, 4, 5, 10, 100 / 3])
@pytest.mark.parametrize("size", [1, 191, 70_001])
def test_the_filter_gives_what_blas_gives(monkeypatch, step, size):
    x = np.random.default_rng(0).integers(-1000, 1000, round(size * step) + 50)
    found, expected = np.empty((2, size), np.float32)
    resample(x, step, lambda k: 0.3 + step * k, found)
    do_without(monkeypatch)
    resample(x, step, lambda k: 0.3 + step * k, expected)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def steim(encoding, seed):
    """Return samples whose differences take every width, and their records."""
    rng = np.random.default_rng(seed)
    largest = 2 ** np.repeat(rng.integers(0, 29, 300), rng.integers(1, 25, 300))
    values = rng.integers(-largest, largest).astype(np.int32)
    file = io.BytesIO()
    obspy.Trace(values).write(file, format="MSEED", encoding=encoding, reclen=512, byteorder=">")
    return values, np.frombuffer(file.getvalue(), np.uint8).copy()


@COMPILER
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2"])
def test_steim_records_give_their_samples_and_nothing_beyond(encoding):
    for seed in range(5):
        values, raw = steim(encoding, seed)
        rows, out = mseed.read_mseed(raw.data).table, np.full(values.size + 200, 7, np.int32)
        assert mseed._unpack_steim(raw, rows, out[: values.size])
        np.testing.assert_array_equal(out, [*values, *[7] * 200])
        assert not mseed._unpack_steim(raw[:-1], rows, out[: values.size])
        assert not mseed._unpack_steim(raw, rows, out[: values.size - 1])


@COMPILER
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2"])
def test_damaged_steim_records_give_what_libmseed_gives(monkeypatch, encoding):
    rng, (_, clean), damaged = np.random.default_rng(0), steim(encoding, 0), 0
    for _ in range(200):
        raw = clean.copy()
        raw.reshape(-1, 512)[rng.integers(clean.size // 512), rng.integers(64, 512)] ^= 0xC5
        records = mseed.read_mseed(raw.data)
        found = records.decode(records.table)
        with monkeypatch.context() as patch:
            do_without(patch)
            np.testing.assert_equal(found, records.decode(records.table))
        damaged += found[1]
    assert damaged > 100


def test_without_a_compiler_there_is_no_library_and_no_error(monkeypatch, tmp_path):
    source = tmp_path / "kernels.c"
    source.write_text("")
    monkeypatch.setattr(build, "SOURCE", source)
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    assert build.build() is None
    assert kernels._library.__wrapped__() is None

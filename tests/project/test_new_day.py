"""A new day costs little more than that day, and gives what a run from nothing does."""

import numpy as np
import obspy
import pytest
from obspy.core.inventory import Channel

from noisecloud.project import blocks
from noisecloud.waveforms import regrid, segments
from tests.project.sites import FIRST_DAY, Site, assert_same_results
from tests.waveforms.synthetic import flat_response, station_file


@pytest.fixture
def decoded(monkeypatch):
    """The hours that are decoded. A day has as many pieces as one at 100 Hz."""
    hours, decode = [], segments.Chain.decode

    def counting(chain, first, end):
        hours.append((min(end, chain.end) - max(first, chain.first)) / 3600)
        return decode(chain, first, end)

    monkeypatch.setattr(regrid, "PIECE", 20_000)
    monkeypatch.setattr(segments.Chain, "decode", counting)
    return hours


def spoil(path, first, end):
    stream = obspy.read(path)
    stream[0].data[first:end] = 7
    stream.write(str(path), "MSEED")


@pytest.mark.parametrize(
    ("change", "hours"),
    [("none", 26.7), ("flat at noon", 48), ("flat across midnight", 50.7), ("rewritten", 48)],
)
def test_of_the_day_before_only_the_end_is_decoded_again(tmp_path, decoded, change, hours):
    site, fresh = (Site(tmp_path / name, "AB", [0], rest="") for name in ("site", "fresh"))
    both = [(one, station) for one in (site, fresh) for station in "AB"]
    # Ten samples are too few to count as flat, until the next day continues them.
    flat = {"flat at noon": (86_000, 87_000), "flat across midnight": (-10, None)}
    for one, station in both:
        spoil(one.path(station, 0), *flat.get(change, (0, 0)))
    site.run()
    for one, station in both:
        one.record(station, 1)
        spoil(one.path(station, 1), 0, 100 * (change == "flat across midnight"))
        if change == "rewritten":
            one.record(station, 0, version=1)
    decoded.clear()
    site.run()
    assert sum(decoded) / 2 == pytest.approx(hours, abs=1.5)
    assert_same_results(site, fresh.run())
    np.testing.assert_array_equal(site.open("waveforms").waveform, fresh.open("waveforms").waveform)


@pytest.mark.parametrize(("swapped", "hours"), [(12, 24), (99, 16)], ids=["new sensor", "outage"])
def test_a_day_with_responses_removed_ends_as_in_a_run_from_nothing(
    tmp_path, decoded, swapped, hours
):
    site, swap = Site(tmp_path), FIRST_DAY + 3600 * swapped
    epochs = [(FIRST_DAY, swap, flat_response(1000)), (swap, None, flat_response(3000))]
    sensors = [
        Channel("MHZ", "", 1, 2, 0, 0, dip=-90, start_date=first, end_date=end, response=response)
        for first, end, response in epochs
    ]
    station_file(tmp_path / "stations.xml", A=sensors)
    settings = '[waveforms]\narchive = "SDS"\nstations = "stations.xml"\nresponse = "velocity"'
    (tmp_path / "noisecloud.toml").write_text(settings + "\nsampling_rate = 1")
    site.record("A", 0, hours=hours)
    site.run().record("A", 1)
    stream = obspy.read(site.path("A", 1))
    stream[0].data += 10_000  # The mass has moved, so the line across a gap slopes.
    stream.write(str(site.path("A", 1)), "MSEED")
    grown = site.run().open("waveforms").waveform
    fresh = site.run(overwrite="waveforms").open("waveforms").waveform
    np.testing.assert_allclose(grown, fresh, atol=1e-4 * float(fresh.std()))


def test_blocks_that_a_run_makes_are_correlated_from_memory(tmp_path, monkeypatch, decoded):
    site, read, read_waveforms = Site(tmp_path, "ABC", [0, 1, 2]), [], blocks.read_waveforms
    monkeypatch.setattr(
        blocks, "read_waveforms", lambda *a: read.append(a[-1]) or read_waveforms(*a)
    )
    site.run()
    assert not read
    assert sum(decoded) / 9 == pytest.approx(24, abs=1)
    together = site.open()
    site.run(overwrite="correlations/main")
    assert sorted(read) == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert site.open().identical(together)

"""[clocks.NAME] feeding [dvv.NAME], from miniSEED files to the store."""

import numpy as np
import obspy

from tests.project.sites import Site

TABLES = """
[dvv.main]
correlations = "main"
lags = [10, 90]
reference = [2020-01-01, 2020-01-01]
clocks = "main"

[dvv.plain]
correlations = "main"
lags = [10, 90]
reference = [2020-01-01, 2020-01-01]

[clocks.main]
correlations = "main"
trusted = ["XX.A"]
reference = [2020-01-01, 2020-01-01]
"""
AHEAD = 2.5


def record_ahead(site, station, day):
    """A clock that is ahead stamps each sample later than it was."""
    site.record(station, day)
    path = str(site.path(station, day))
    trace = obspy.read(path)[0]
    trace.data = np.roll(trace.data, round(AHEAD * trace.stats.sampling_rate))
    trace.write(path, "MSEED")


def assert_clocks(site, truth):
    clocks = site.open("clocks/main")
    assert clocks.clock_error_std.max() < AHEAD / 100
    assert (abs(clocks.clock_error - truth) <= 4 * clocks.clock_error_std + 1e-9).all()


def test_a_jumping_clock_is_solved_and_taken_out_of_dvv_also_after_an_update(tmp_path):
    site = Site(tmp_path, "ABC", range(2), rest=TABLES)
    record_ahead(site, "B", 1)
    site.run()
    site.record("A", 2)
    record_ahead(site, "B", 2)
    record_ahead(site, "C", 2)
    site.run()

    truth = AHEAD * np.array([[0, 0, 0], [0, 1, 1], [0, 0, 1]]).repeat(2, axis=1)
    assert_clocks(site, truth)
    corrected, plain = site.open("dvv/main"), site.open("dvv/plain")
    assert corrected.attrs["clocks"] == 1
    assert not corrected.flag.any()
    assert corrected.dvv_error.max() < 1e-3
    assert (abs(corrected.dvv) < 4 * corrected.dvv_error).all()
    assert corrected.coherence.min() > 0.98
    moved = plain.sel(time="2020-01-02").isel(pair=0)
    # Stretching fits the shift itself, so an uncorrected clock needs no flag.
    assert not moved.flag.any()
    assert (abs(moved.dvv) < 4 * moved.dvv_error).all()

    site.edit('trusted = ["XX.A"]', 'trusted = ["XX.B"]')
    site.run()
    assert_clocks(site, truth - truth[1])
    assert site.open("dvv/main").coherence.min() > 0.98

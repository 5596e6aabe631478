"""The one reader of SAC headers, against files that ObsPy writes."""

import numpy as np
import pytest
from obspy.io.sac import SACTrace

from noisecloud.archive.sac import read_header, start_of
from noisecloud.exchange.waveform_files import read_sac

TEXTS = dict(kevnm="XX.LONGNAME.00", knetwk="YA", kstnm="UV05", kcmpnm="ZZ", kuser0="windows")
NUMBERS = dict(delta=0.25, b=-1.0, evla=1.5, evlo=2.5, evel=3.0, stla=4.0, stlo=5.0, stel=6.0)
NUMBERS |= dict(user0=48.0, dist=7.0, az=8.0, baz=9.0, cmpaz=10.0, cmpinc=11.0)
DATE = dict(nzyear=2020, nzjday=61, nzhour=1, nzmin=2, nzsec=3, nzmsec=4)


@pytest.mark.parametrize("order", ["little", "big"])
def test_fields_and_samples_are_read_and_unset_fields_are_absent(tmp_path, order):
    path, samples = tmp_path / "a.sac", np.arange(9, dtype=np.float32)
    given = TEXTS | NUMBERS | DATE
    SACTrace(data=samples, **given).write(str(path), byteorder=order)
    data, header = read_sac(path)
    np.testing.assert_array_equal(data, samples)
    assert {name: header[name] for name in given} == given
    assert "khole" not in header
    assert start_of(header) == np.datetime64("2020-03-01T01:02:02.004", "ns").astype(int)

    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match="cut short"):
        read_sac(path)


@pytest.mark.parametrize(
    ("unset", "start"),
    [([5], "2020-03-01T01:02:03"), ([2, 3, 4, 5], "2020-03-01"), ([0], "1970"), ([1], None)],
)
def test_an_unset_part_of_the_date_never_counts_as_a_number(tmp_path, unset, start):
    path = tmp_path / "a.sac"
    SACTrace(data=np.ones(9, np.float32), **DATE).write(str(path), byteorder="little")
    content = bytearray(path.read_bytes())
    np.frombuffer(content, "<i4", 6, 280)[unset] = -12345
    assert start_of(read_header(content)) == (start and np.datetime64(start, "ns").astype(int))

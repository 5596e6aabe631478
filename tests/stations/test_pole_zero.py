"""SAC pole-zero files, against a geophone's transfer function written out."""

import numpy as np
import obspy
import pytest

from noisecloud.core.errors import InputError
from noisecloud.stations.inventory import ALWAYS, FOREVER
from noisecloud.stations.reading import matched, read_records
from noisecloud.stations.response import disagreement, velocity_response
from tests.stations.stationxml import read_metadata

POLES = "POLES 2\n-4.44 4.44\n-4.44 -4.44\n"
BODY = f"ZEROS 3\n{POLES}CONSTANT 2.0e+08\n"
CODES = "* NETWORK : XX\n* STATION : A\n* LOCATION : 00\n* CHANNEL : HHZ\n"
FREQUENCY = np.array([0.1, 1, 10])


def epochs(folder, name, text, seed_id="XX.A.00.HHZ"):
    (folder / name).write_bytes(text.encode())
    return matched(read_records(folder), {seed_id: (ALWAYS, FOREVER)}).epochs(seed_id)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("SAC_PZs_XX_A_HHZ_00_2020.001.00.00.00.0000_2599.365.23.59.59.99999", BODY),
        ("SAC_PZs_XX_A_HHZ__2020.001.00.00.00.0000_99999.9999.24.60.60.99999", BODY),
        ("SAC_PZs_XX_A_HHZ", BODY.lower().replace("\n", "\r\n")),
        ("SACPZ.XX.A.00.HHZ", f"CONSTANT 2.0D+08\n{POLES}ZEROS 3\n0 0\n"),
        ("XX.A.00.HHZ.pz", f"\ufeff# by hand\n{BODY}"),
        ("any", f"* ****\n{CODES}* INPUT UNIT : M\n* ****\n{BODY}"),
        ("any", f"{CODES}* INPUT UNIT : M/S\n{BODY.replace('ZEROS 3', 'ZEROS 2')}"),
        (
            "any",
            "* CHANNEL(NSCL)XXA HHZ00\n* NETWORK XX\n* STATION A\n* COMPONENT HHZ\n* LOCATION 00\n"
            f"* INPUT UNIT NM\nCONSTANT 0.2\nZEROS 3\n{POLES}* <EOE>\n",
        ),
        (
            "any",
            "* NETWORK (KNETWK): XX\n* STATION (KSTNM): A\n* LOCATION (KHOLE): 00\n"
            f"* CHANNEL (KCMPNM): HHZ\n* END : No Ending Time\n{BODY}",
        ),
    ],
)
def test_each_dialect_gives_the_response(tmp_path, name, text):
    (epoch,) = epochs(tmp_path, name, text)
    s = 2j * np.pi * FREQUENCY
    true = 2e8 * s**2 / (s**2 + 8.88 * s + 2 * 4.44**2)
    np.testing.assert_allclose(velocity_response(epoch, FREQUENCY), true, rtol=1e-12)


@pytest.mark.parametrize(
    ("code", "line", "dip"),
    [
        ("HHZ", "DIP : 0.0", -90),
        ("HHZ", "DIP : -90.0", -90),
        ("HHZ", "DIP : 180", 90),
        ("HHZ", "DIP (SEED) : 90", 90),
        ("HH1", "DIP : 90.0", 0),
        ("HH1", "DIP : 0.0", 0),
        ("HH1", "DIP (SAC) : 0.0", -90),
    ],
)
def test_both_conventions_of_dip(tmp_path, code, line, dip):
    text = f"{CODES.replace('HHZ', code)}* {line}\n{BODY}"
    assert epochs(tmp_path, "any", text, f"XX.A.00.{code}")[0].dip == dip


def test_a_real_station_agrees_with_its_stationxml(data, tmp_path):
    source = data / "formats/stationxml/IU_ANMO_BH.xml"
    obspy.read_inventory(source).write(str(tmp_path / "pz"), "SACPZ")
    ours, theirs = read_metadata(tmp_path / "pz"), read_metadata(source)
    assert ours.channels.keys() == theirs.channels.keys()
    assert not any("CONSTANT" in omission.reason for omission in ours.omissions)
    for seed_id, full in theirs.channels.items():
        for a, b in zip(ours.epochs(seed_id), full, strict=True):
            assert (a.start, a.azimuth, a.dip) == (b.start, b.azimuth, b.dip)
            # The file lacks the digital filters, which ripple by a few per cent.
            ratio = velocity_response(a, [0.02, 0.2]) / velocity_response(b, [0.02, 0.2])
            np.testing.assert_allclose(ratio, 1, atol=0.03)
    assert ours.positions.horizontal()[1][0] == pytest.approx(34.946, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sensor.pz", BODY, "does not say which channel"),
        ("XX.A..HHZ", "ZEROS 3\n" + POLES, "no CONSTANT"),
        ("XX.A..HHZ", BODY.replace("POLES 2", "POLES 1"), "line 4.*does not fit"),
        ("XX.A..HHZ", BODY.replace("-4.44 4.44", "-4,44 4,44"), "line 3"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        epochs(tmp_path, name, text)


def test_a_constant_that_contradicts_the_comments_is_reported(tmp_path):
    comments = "* INPUT UNIT : M\n* SENSITIVITY : 1e8 (M/S)\n* A0 : 1\n"
    (tmp_path / "pz").write_text(CODES + comments + BODY)
    assert "CONSTANT is 2 times" in read_metadata(tmp_path / "pz").omissions[0].reason


def test_of_real_responses_only_one_with_a_wrong_normalisation_is_doubted(data):
    names = ["IU_ANMO_BH.xml", "BW_GR_misc.xml", "G_CAN__LHZ.xml", "IU_ULN_00_LH1.xml"]
    paths = [data / "undervolc/stations.xml", *(data / "formats/stationxml" / n for n in names)]
    channels = {n: own for path in paths for n, own in read_metadata(path).channels.items()}
    doubted = [seed_id for seed_id, own in channels.items() if any(map(disagreement, own))]
    assert doubted == ["IU.ANMO.00.BH1"]
    sensor = obspy.read_inventory(paths[1]).get_response(doubted[0], "2014-01-01").get_paz()
    s = 2j * np.pi * sensor.normalization_frequency
    shape = np.prod(s - np.array(sensor.zeros)) / np.prod(s - np.array(sensor.poles))
    assert abs(sensor.normalization_factor * shape) < 0.95

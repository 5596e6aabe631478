import gzip
import io
import json
import pickle
import subprocess
import sys

import fsspec
import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.io.sac import SACTrace

from noisecloud.core.errors import InputError
from noisecloud.core.settings import Settings
from noisecloud.stations.address import StationSource
from noisecloud.stations.inventory import ALWAYS, FOREVER
from noisecloud.stations.reading import read_positions
from tests.stations.stationxml import channel, document, read_metadata, response, station

TWO = document(station("A", channel(body=response())), station("B", at=(11, 21)))


def ns(text):
    return obspy.UTCDateTime(text).ns


@pytest.fixture
def read(tmp_path):
    def saved(content, encoding="utf-8"):
        (tmp_path / "file").write_bytes(content.encode(encoding))
        return read_metadata(tmp_path / "file")

    return saved


def position(metadata, label):
    return tuple(float(values[0]) for values in metadata.positions.select([label]).horizontal())


def test_every_sample_file_gives_its_expected_values(data):
    expected = json.loads((data / "formats/expected.json").read_text())
    files = {name: about for name, about in expected.items() if "stations" in about}
    assert len(files) == 25
    for name, about in files.items():
        if not about["stations"]:
            with pytest.raises(InputError, match=r"no station|lists networks"):
                read_metadata(data / "formats" / name)
            continue
        found = read_metadata(data / "formats" / name)
        assert {label for label in found.positions.labels if label.count(".") == 1} == set(
            about["stations"]
        )
        assert set(found.channels) == {epoch["id"] for epoch in about["channels"]}
        latest = {}
        for want in sorted(about["channels"], key=lambda epoch: epoch["start"] or ""):
            start = ns(want["start"]) if want["start"] else ALWAYS
            (epoch,) = (e for e in found.epochs(want["id"]) if e.start <= start + 10**9 < e.end)
            assert epoch.start <= start, name
            assert (epoch.azimuth, epoch.dip) == (want["azimuth"], want["dip"]), name
            assert epoch.sensitivity == pytest.approx(want["sensitivity"] or None), name
            if want["input_units"]:
                assert epoch.input_units == want["input_units"].upper(), name
            if want["stages"]:
                assert len(epoch.response.stages) == want["stages"], name
            latest[want["id"]] = want
        for seed_id, want in latest.items():
            end = FOREVER if (want["end"] or "3") > "2200" else ns(want["end"])
            assert found.epochs(seed_id)[-1].end == end, name
            place = position(found, seed_id.rpartition(".")[0].rstrip("."))
            wanted = np.array([want["longitude"], want["latitude"]], float)
            np.testing.assert_allclose(place, wanted, atol=2e-5, rtol=0, err_msg=name)


def test_sac_headers_agree_with_obspy(data):
    for path in (data / "formats/sac").iterdir():
        trace = obspy.read(path)[0]
        header = trace.stats.sac
        if not trace.stats.station:
            with pytest.raises(InputError, match="KSTNM"):
                read_metadata(path)
            continue
        found = read_metadata(path)
        wanted = [header.get("stlo", np.nan), header.get("stla", np.nan)]
        np.testing.assert_allclose(position(found, trace.id.rpartition(".")[0]), wanted, rtol=1e-6)
        assert found.epochs(trace.id)[0].azimuth == header.get("cmpaz")


def test_a_sensor_that_was_turned_between_sac_files(tmp_path):
    for day, azimuth in (1, 10), (2, 10), (3, 40):
        trace = SACTrace(data=np.zeros(2, "f4"), knetwk="XX", kstnm="A", kcmpnm="HH1", nzyear=2020)
        trace.nzjday, trace.cmpaz, trace.cmpinc, trace.stla, trace.stlo = day, azimuth, 90, 1.1, 2.2
        trace.write(str(tmp_path / str(day)), byteorder="big" if day == 2 else "little")
    found = read_metadata(tmp_path)
    assert [(e.start, e.end, e.azimuth, e.dip) for e in found.epochs("XX.A..HH1")] == [
        (ALWAYS, ns("2020-01-03"), 10, 0),
        (ns("2020-01-03"), FOREVER, 40, 0),
    ]
    assert position(found, "XX.A") == (2.2, 1.1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_xml_is_read_whatever_it_was_saved_as(read, encoding):
    assert position(read("\n" + TWO, encoding), "XX.B.00") == (21, 11)


def test_every_kind_of_source_gives_the_same(tmp_path):
    folder = tmp_path / "meta [1]"
    folder.mkdir()
    (folder / "a.xml.gz").write_bytes(gzip.compress(TWO.encode()))
    fsspec.filesystem("memory").pipe("/stations-test/a.xml", TWO.encode())

    class Table(Settings):
        stations: StationSource

    sources = ["a.xml.gz", ".", "*.gz", obspy.read_inventory(io.BytesIO(TWO.encode()))]
    sources += [f"memory://stations-test{end}" for end in ("", "/a.xml", "/*.xml")]
    for source in sources:
        found = read_metadata(Table.read({"stations": source}, where="", folder=folder).stations)
        assert found.positions.labels == ("XX.A", "XX.B")
        assert found.epochs("XX.A..HHZ")[0].sensitivity == 1000
    with pytest.raises(InputError, match="does not exist"):
        Table.read({"stations": "*.csv"}, where="", folder=folder)
    with pytest.raises(InputError, match="no file at memory://nothing"):
        read_metadata("memory://nothing")


def test_a_folder_joins_resp_with_a_table_and_lists_the_rest(data, tmp_path):
    resp = (data / "formats/resp/RESP.BW.FURT..EHZ").read_text()
    (tmp_path / "resp").write_text(resp, "utf-16", newline="\r\n")
    (tmp_path / "table").write_text("sta,cha,lat,lon,azimuth,dip,net,loc\nFURT,EHZ,48,11,0,90,BW,")
    (tmp_path / "cut.xml").write_text(TWO[:-40])
    (tmp_path / "binary").write_bytes(bytes(5000))
    found = read_metadata(tmp_path)
    epoch = found.epochs("BW.FURT..EHZ")[-1]
    assert (epoch.dip, epoch.sensitivity, position(found, "BW.FURT")) == (90, 671140000, (11, 48))
    reasons = [omission.reason for omission in found.omissions]
    assert len(reasons) == 2
    assert "cut.xml is damaged or cut short" in reasons[0]
    assert reasons[1] == "no station metadata in binary"


def test_epochs_are_sorted_joined_and_never_overlap(read):
    found = read(
        document(
            station(
                "A",
                channel(start="2022-01-01", azimuth=3),
                channel(start="2020-01-01", end="2020-12-31T23:59:59", azimuth=1),
                channel(start="2021-01-01", end="2599-12-31T23:59:59", azimuth=2),
                channel(start="2022-01-01", azimuth=3),
            )
        )
    )
    assert [(e.start, e.end, e.azimuth) for e in found.epochs("XX.A..HHZ")] == [
        (ns("2020-01-01"), ns("2021-01-01"), 1),
        (ns("2021-01-01"), ns("2022-01-01"), 2),
        (ns("2022-01-01"), FOREVER, 3),
    ]
    assert ["overlap from 2022-01-01" in omission.reason for omission in found.omissions] == [True]
    assert found.epochs("XX.A.00.HHZ") == []


def test_a_move_is_reported_and_a_distant_location_has_its_own_position(read):
    later = channel(location="10", at=(10.5, 20), start="2021-01-01")
    found = read(document(station("A"), station("A", later, at=(10.01, 20), start="2021-01-01")))
    assert (position(found, "XX.A.00"), position(found, "XX.A.10")) == ((20, 10.01), (20, 10.5))
    assert "changes by 1,112 m" in found.omissions[0].reason


def test_the_digest_follows_the_response_alone(read):
    def epoch(**more):
        return read(document(station("A", channel(**more)))).epochs("XX.A..HHZ")[0]

    first = epoch(body=response(poles=[-1]))
    assert pickle.loads(pickle.dumps(first)) == first
    assert epoch(body=response(poles=[-1]), end="2030-01-01", azimuth=5).digest == first.digest
    assert epoch(body=response(poles=[-1.001])).digest != first.digest
    assert epoch(body=response(1001, poles=[-1])).digest != first.digest


def test_codes_stay_text(read):
    found = read("Network;Station;Location;Lat;Long\nNA;001;00;1,5;350\nNA;001;--;2;3\nNA;1E3;0;;")
    assert found.positions.labels == ("NA.001.00", "NA.001", "NA.1E3.00")
    assert position(found, "NA.001.00") == (-10, 1.5)
    assert np.isnan(position(found, "NA.1E3.00")).all()
    assert "elevation" not in found.positions.columns


def test_local_coordinates_and_channels_without_a_network(read):
    found = read("name cha x_km y_km z azimuth dip\nA HH1 1 2 3 30 0\nA HH2 1 2 3 120 0")
    assert not found.positions.geographic
    assert position(found, "XX.A.00") == (1000, 2000)
    assert found.epochs("*.A.*.HH2")[0].azimuth == 120


def test_hemispheres_and_place_names(read):
    found = read("station,location,latitude,longitude (°W)\nA,Dolomieu,21.5° S,55")
    assert position(found, "XX.A.00") == (-55, -21.5)


def test_dataframes():
    frame = pd.DataFrame({"x": [0, 1], "y": [2, 3], "name": ["here", "there"]}, ["XX.A", "B_1"])
    assert read_positions(frame).labels == ("XX.A", "B_1")
    assert read_positions(frame.rename_axis("s")).labels == ("XX.A", "B_1")
    assert read_positions(frame.assign(s=[7, 8]).set_index("s")).labels == ("here", "there")
    frame = frame.assign(network="YY", station=["A", "B"], location=[0, np.nan])
    assert read_positions(frame.reset_index(drop=True)).labels == ("YY.A.00", "YY.B")
    assert read_positions(frame.set_index(["network", "station"])).labels == ("YY.A.00", "YY.B")
    assert read_positions(pd.DataFrame({"x": [0, 1], "y": [2, 3]})).labels == ("0", "1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,lat,lon\nA,139.7,35.6", "line 2: A.*swapped"),
        ("station,lat,lon\nA,7650000,366000", "x and y"),
        ("station,lat,lon\nA,1,", "line 2: A lacks one"),
        ("station,x,y\nA,1,inf", "lacks one"),
        ("station,x,y\nA,1,2\nA,1,2\nA,1,3", "two positions.*line 2.*line 4"),
        ("station,lat,y\nA,1,2", "needs the columns latitude and longitude"),
        ("station,x,y\n,1,2", "line 2: '' is no station code"),
        ("net,sta,X,Y\nYA,A,55.71,-21.24\nYA,B,55.75,-21.28", "look like degrees"),
        ("net,sta,x,y\nYA.,A,1,2", "no network code"),
        ("station,x (deg),y\nA,1,2", "Give m"),
        ("A 1 2\nB 3 4", "names the columns"),
        ("<html><body>", "not FDSN StationXML"),
        (TWO.replace("\n", '<!DOCTYPE a [<!ENTITY b "c">]>'), "entities"),
        (TWO.replace(">11<", ">11,5<"), "station XX.B: <Latitude> holds '11,5'"),
        ("000001V 010 not really", "starts like a SEED file"),
        ("B050F03 Station\n", "RESP|no station"),
        ("PK\x03\x04" + "\0" * 99, "workbook"),
    ],
)
def test_bad_files_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_xml_tables_and_responses_import_nothing_heavy(tmp_path):
    (tmp_path / "a.xml").write_text(TWO, "utf-8")
    (tmp_path / "b.csv").write_text("station,lat,lon\nC,1,2")
    code = (
        "import sys; from noisecloud.stations import reading, response;"
        "found = reading.read_records(sys.argv[1]);"
        "recorded = dict.fromkeys(['XX.A..HHZ', '.B..Z', 'XX.C..Z'], (0, 2**62));"
        "found = reading.matched(found, recorded);"
        "response.velocity_response(found.epochs('XX.A..HHZ')[0], [1.0]);"
        "print(len(found.positions.labels), {'obspy', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path]).strip() == b"3 set()"

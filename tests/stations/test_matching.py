"""Metadata under other codes than the data's, from other times, and with placeholders."""

import numpy as np
import obspy
import pandas as pd
import pytest

import noisecloud as nc
from noisecloud.core.errors import InputError
from noisecloud.stations.reading import matched, read_records
from noisecloud.waveforms.channels import label_of
from tests.stations.stationxml import channel, document, response, station
from tests.waveforms.synthetic import read, save, sds_path, trace

HEADER = "network,station,latitude,longitude\n"


@pytest.fixture
def match(tmp_path):
    def saved(text, *ids, period=("2021-01-01", "2021-02-01")):
        (tmp_path / "file").write_text(text, "utf-8")
        records = read_records(tmp_path / "file", labels=list(map(label_of, ids)))
        return matched(records, dict.fromkeys(ids, tuple(obspy.UTCDateTime(t).ns for t in period)))

    return saved


def latitude(metadata, label):
    return metadata.positions.select([label]).horizontal()[1].item()


def said(metadata):
    return "\n".join(f"{one.subject}: {one.reason}" for one in metadata.omissions)


@pytest.mark.parametrize("location", ["", "00"])
@pytest.mark.parametrize("form", ["StationXML", "table"])
@pytest.mark.parametrize(
    ("period", "true", "moved"),
    [
        (("2020-03-01", "2020-04-01"), 10.1, False),
        (("2020-03-01", "2021-01-01T00:00:09"), 10.1, False),
        (("2021-03-01", "2021-04-01"), 10.2, False),
        (("2020-03-01", "2021-04-01"), 10.2, True),
        (("2022-03-01", "2022-04-01"), 10.3, False),
    ],
)
def test_the_position_is_the_channels_while_it_recorded(match, location, form, period, true, moved):
    epochs = [(f"{2020 + n}-01-01", f"{2021 + n}-01-01", 10.1 + n / 10) for n in range(3)]
    channels = [channel("HHZ", location, a, b, at=(north, 20)) for a, b, north in epochs]
    text = document(station("A", channel("LKO", location, at=(11, 20)), *channels))
    if form == "table":
        rows = [f"XX,A,{location},HHZ,{a},{b},{north},20" for a, b, north in epochs]
        text = "\n".join(["net,sta,loc,cha,start,end,lat,lon", *rows])
    seed_id = f"XX.A.{location}.HHZ"
    found = match(text, seed_id, period=period)
    assert latitude(found, label_of(seed_id)) == pytest.approx(true)
    assert ("changes by 11,1" in said(found)) if moved else not said(found)


@pytest.mark.parametrize(
    ("ours", "network", "code", "location", "word"),
    [
        ("XX.A..HHZ", "XX", "A", "00", "location code is blank in the data, and '00'"),
        ("XX.A.00.HHZ", "XX", "A", "--", "location code is '00' in the data, and blank"),
        ("XX.A.01.HHZ", "XX", "A", "10", "location code"),
        (".A..HHZ", "ZZ", "A", "", "network code is empty in the data, and ZZ"),
        ("XX.A..HHZ", "", "A", "", "network code is XX in the data, and empty"),
        (".A.00.HHZ", "ZZ", "A", "", "network code"),
        ("XX.A_1..HHZ", "XX", "A.1", "", ""),
        ("XX.A1..HHZ", "XX", "A.1", "", "spells it"),
        ("XX.A 1..HHZ", "XX", "A1", "", "spells it 'XX.A1'"),
        ("XX.abc..HHZ", "XX", "ABC", "", "spells it"),
        ("XX.007..HHZ", "XX", "7", "", "spells it"),
    ],
)
@pytest.mark.parametrize("form", ["StationXML", "table"])
def test_the_only_possible_match_is_taken_and_told(
    match, ours, network, code, location, word, form
):
    own = channel("HHZ", location, azimuth=7, body=response(), at=(12, 20))
    text = document(station(code, own, network=network), station("B", channel()))
    if form == "table":
        text = f"net,sta,loc,cha,lat,lon,azimuth\n{network},{code},{location},HHZ,12,20,7"
        word = word if network else ""  # A row without a network serves every network.
    found = match(text, ours)
    assert (latitude(found, label_of(ours)), found.epochs(ours)[0].azimuth) == (12, 7)
    assert word in said(found) if word else not said(found)


@pytest.mark.parametrize(
    ("cell", "ours"),
    [
        ("St. Anna", "XX.STANNA"),
        ("A.1", "XX.A_1"),
        ("XX A", "XX.A"),
        ("XX_A", "XX.A.00"),
        ("XX_A", ".A"),
        ("A_1", "XX.A_1"),
        ("1.11", "XX.1_11"),
        ("XX.A.00", "XX.A"),
    ],
)
def test_names_in_a_table_without_networks(match, cell, ours):
    seed_id = ours + "." * (3 - ours.count(".")) + "HHZ"
    assert latitude(match(f"name,lat,lon\n{cell},12,20\n11.1,13,20", seed_id), ours) == 12


@pytest.mark.parametrize(
    ("rows", "ids", "word"),
    [
        ("YY,A,1,2", ["XX.A..HHZ"], "network code, only under YY"),
        ("YY,A,1,2\nZZ,A,3,4", [".A..HHZ"], "any of YY.A, ZZ.A"),
        ("XX,A1,1,2", ["XX.A_1..HHZ", "XX.A1..HHZ"], "does not list it"),
        ("XX,XX.A.00,1,2", ["XX.A.10.HHZ", "XX.A.00.HHZ"], "location code, only under '00'"),
        ("XX,XX.A.00,1,2", ["XX.A.10.HHZ", "XX.A.20.HHZ"], "location code, only under '00'"),
    ],
)
def test_what_does_not_fit_is_named(match, rows, ids, word):
    assert word in match(HEADER + rows, *ids).unlisted[label_of(ids[0])]


@pytest.mark.parametrize(
    ("theirs", "ours"), [(["00", "10"], [""]), (["00"], ["10", "00"]), ([""], ["00", "10"])]
)
def test_a_response_is_never_guessed_between_sensors(match, theirs, ours):
    text = document(station("A", *(channel("HHZ", own, body=response()) for own in theirs)))
    found = match(text, *(f"XX.A.{own}.HHZ" for own in ours))
    assert found.epochs(f"XX.A.{ours[0]}.HHZ") == []
    assert f"XX.A.{ours[0]}.HHZ: no one channel fits it" in said(found)


@pytest.mark.parametrize(
    "rows",
    [
        "XX,C,47,8\nXX,C,48,8",
        "XX,C,unknown,8",
        "XX,C,147,8",
        "XX,C,47,",
        "XX,C,47,5,8,5",
        "XX,C,0,0",
        "XX,,47,8",
        "X X,C,47,8",
        "YY,A,?,8",
    ],
)
def test_a_station_without_data_never_blocks_a_table(match, rows):
    found = match(f"{HEADER}XX,A,46,8\n{rows}", "XX.A..HHZ")
    assert (latitude(found, "XX.A"), said(found)) == (46, "")


@pytest.mark.parametrize("rows", ["XX,C,47,8\nXX,C,48,8", "XX,C,unknown,8", "XX,C,47,5,8,5"])
def test_the_same_faults_are_refused_in_a_station_with_data(match, rows):
    with pytest.raises(InputError, match="line 3"):
        match(f"{HEADER}XX,A,46,8\n{rows}", "XX.A..HHZ", "XX.C..HHZ")


def test_nor_does_it_block_a_stationxml_an_sds_archive_or_a_cube(match, tmp_path):
    text = document(station("A"), station("C", at=("1,5", 2)))
    assert latitude(match(text, "XX.A..HHZ"), "XX.A") == 10
    frame = pd.DataFrame({"x": [0, 1, "?"], "y": [2, 3, 4]}, ["XX.A", "XX.B", "XX.C"])
    save(sds_path(tmp_path / "sds", trace(0, 20)), trace(0, 20))
    assert read(tmp_path / "sds", 0, 20, stations=frame).plan.positions.columns["y"] == [2]
    labels = {"pair": [("XX.A", "XX.B")], "component": ["ZZ"], "time": ["2024-01-01"]}
    cube = nc.make_cube(np.ones((1, 1, 1, 3)), lag=[-1, 0, 1], stations=frame, **labels)
    assert cube["distance"].item() == pytest.approx(2**0.5)


def test_rows_without_data_still_show_how_numbers_and_dates_are_written(match):
    rows = ["A;HHZ;01/02/2020;1,500;2", "B;HHZ;13/02/2020;1,5;2"]
    found = match("\n".join(["sta;cha;start;lat;lon", *rows]), "XX.A..HHZ")
    assert latitude(found, "XX.A") == 1.5
    assert found.epochs("XX.A..HHZ")[0].start == obspy.UTCDateTime(2020, 2, 1).ns


@pytest.mark.parametrize("at", [(0, 0), (-9999, -9999), (45, -999), (-12345, -12345), (999.9, 6)])
@pytest.mark.parametrize("form", ["StationXML", "table"])
def test_placeholders_are_no_positions(match, at, form):
    text = document(station("A", at=(45, 6)), station("C", channel(at=at), at=at))
    if form == "table":
        text = f"{HEADER}XX,A,45,6\nXX,C,{at[0]},{at[1]}"
    found = match(text, "XX.A..HHZ", "XX.C..HHZ")
    assert found.positions.placed.tolist() == [True, False]
    assert said(found).startswith(f"XX.C: its position is given as {at[0]}, {at[1]}, which is a")


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("sta,x,y\nA,0,0\nB,30,40\nC,60,80", True),
        ("sta,lat,lon\nA,0,0\nB,0.1,0.1\nC,0,0.2", True),
        ("sta,x,y\nA,0,0\nB,366000,7650000\nC,367000,7650000", False),
        ("sta,lat,lon\nA,0,0\nB,0,-78.4\nC,0.1,-78.5", False),
        ("sta,lat,lon\nA,0,0\nB,51.4,0\nC,51.5,0.1", False),
        ("sta,lat,lon\nA,0,0\nB,0,10\nC,10,10", True),
        ("sta,x,y\nA,0,0\nB,366000,7650000\nC,366000,7650000", False),
        ("sta,x,y\nA,-999,-999\nB,366000,7650000\nC,367000,7650000", False),
        ("sta,x,y\nA,-999,-999\nB,0,0\nC,999,999", True),
        ("sta,x,y\nA,-9999,-9999\nB,30,40\nC,60,80", False),
        ("sta,x,y,zone\nA,0,0,40K\nB,366000,7650000,40K\nC,367000,7650000,40K", False),
    ],
)
def test_an_arrays_own_origin_is_a_position(match, text, kept):
    found = match(text, *(f"XX.{code}..HHZ" for code in "ABC"))
    assert found.positions.placed.tolist() == [kept, True, True]
    assert ("placeholder" in said(found)) != kept


def test_a_channel_at_zero_takes_its_stations_position_and_a_height_may_be_unknown(match):
    assert latitude(match(document(station("A", channel(at=(0, 0)))), "XX.A..HHZ"), "XX.A") == 10
    found = match("sta,lat,lon,elev\nA,1,2,-9999", "XX.A..HHZ")
    assert set(found.positions.columns) == {"latitude", "longitude"}
    assert "elevation is given as -9999" in said(found)


def test_placeholders_in_sac_headers(tmp_path):
    for code, place in {"A": (45, 6), "B": (0, 0)}.items():
        one = trace(0, 20, code=f"XX.{code}..HHZ")
        one.stats.sac = {"stla": place[0], "stlo": place[1]}
        save(tmp_path / code, one, format="SAC")
    got = read(tmp_path, 0, 20)
    assert got.plan.positions.placed.tolist() == [True, False]
    assert "XX.B : its position is given as 0, 0" in got.said

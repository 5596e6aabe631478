"""Positions as field books, GIS programs and spreadsheets write them."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from noisecloud.core.errors import InputError
from noisecloud.stations import table
from noisecloud.tables import workbook
from tests.stations.stationxml import read_metadata

SOUTH, WEST = -(21 + 15 / 60 + 9 / 3600), -(55 + 42 / 60 + 36 / 3600)


@pytest.fixture
def read(tmp_path):
    def saved(text):
        (tmp_path / "file").write_text(text, "utf-8")
        return read_metadata(tmp_path / "file")

    return saved


def first(metadata):
    return [values[0] for values in metadata.positions.horizontal()[::-1]]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("lat_deg,lat_min,lon_deg,lon_min", "-21,15.15,-55,42.6"),
        ("lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec", "-21,15,9,-55,42,36"),
        ("lat_d,lat_m,lat_s,lat_h,lon_d,lon_m,lon_s,lon_h", "21,15,9,S,55,42,36,W"),
        ("Lat (deg),Lat (min),N/S,Long (deg),Long (min),E/W", "21,15.15,s,55,42.6,w"),
        ("Lat (°),Lat ('),Lon (°),Lon (')", "21,15.15S,55,42.6W"),
        ("latitude,min,sec,hem,longitude,min,sec,hem", "21,15,9,South,55,42,36,West"),
        ("NS,latitude,EW,longitude", "S,21.2525,W,55.71"),
        ("latitude,,longitude,", "21.2525,S,55.71,W"),
        ("latitude,longitude,hemisphere", "21.2525,55.71,SW"),
        ("latitude,lat_dir,longitude,lon_dir", "-21.2525,S,-55.71,W"),
        ("latitude,longitude", "21°15'09\"S,55°42'36\"W"),
        ("latitude,longitude", "21° 15′ 9″ S,55º 42’ 36” W"),
        ("lat_dms,lon_dms", "-21:15:09,-55:42:36.0"),
        ("latitude,longitude", "S 21 15.15,W055 42.600"),
        ("latitude,longitude", "21S15.15,55W42.60"),
        ("latitude,longitude", "21d15m09sS,-55d42m36s"),
        ("latitude,longitude", "21-15-09S,55-42-36W"),
        ("latitude,longitude", "21.2525S,-55.71° W"),
        ("latitude (°S),longitude (°W)", "21 15 09,55.71 W"),
        ("latitude,longitude", '"21°15,15\'S","55°42,6\'W"'),
    ],
)
def test_minutes_seconds_and_hemispheres(read, header, row):
    found = read(f"station,{header}\nA,{row}")
    assert first(found) == pytest.approx([SOUTH, WEST], abs=1e-9)
    assert not found.omissions


@pytest.mark.parametrize("row", ["-0,30,-0 30", "0,-30,0°30'W"])
def test_the_sign_of_zero_degrees(read, row):
    assert first(read(f"station,lat,lat_min,lon\nA,{row}")) == [-0.5, -0.5]


# On a zone's central meridian, 45° lies 0.9996 times the arc of 4,984,944.4 m from the equator.
@pytest.mark.parametrize(
    ("header", "row", "true"),
    [
        ("easting,northing,zone", "500000,4982950.4,33N", (45, 15)),
        ("x,y,UTM zone", "500000,4982950.4,32 T", (45, 9)),
        ("x,y,utm_zone", "500000,5017049.6,19S", (-45, -69)),
        ("x,y,zone", "500000,5017049.6,19G", (-45, -69)),
        ("x,y,zone", "500000,5017049.6,-19", (-45, -69)),
        ("x,y,zone,hemisphere", "500000,5017049.6,19,S", (-45, -69)),
        ("x_km,y_km,zone", "500,5017.0496,19 south", (-45, -69)),
        ("easting,northing", "33T 500000,4982950.4", (45, 15)),
        ("x,y,crs", "500000,4982950.4,EPSG:32633", (45, 15)),
        ("x,y,epsg", "15,45,4326", (45, 15)),
    ],
)
def test_projected_positions(read, header, row, true):
    # A second station in another zone, since the metres of a single one are kept.
    other = re.sub(r"\b(33|32|19)(?!\d)", "21", row).replace("32633", "32621")
    found = read(f"station,{header}\nA,{row}\nB,{other}")
    assert first(found) == pytest.approx(true, abs=1e-6)
    assert not found.omissions


@pytest.mark.parametrize(
    ("header", "more"),
    [("x,y,zone", ",33N"), ("x,y,epsg", ",32633"), ("Easting (UTM 33N),Northing (UTM 33N)", "")],
)
def test_a_single_zone_keeps_its_metres(read, header, more):
    found = read(f"station,{header}\nA,500000,4982950{more}")
    assert first(found) == [4982950, 500000]
    assert not found.omissions


@pytest.mark.parametrize("zones", [("32N", "33N"), ("32", "33")])
def test_neighbours_in_two_zones_are_near(read, zones):
    # The zones meet at 12° E, 236,446 m from either central meridian at 45° N.
    found = read("sta,x,y,zone\nA,735446,4987293,{}\nB,264554,4987293,{}".format(*zones))
    distance = found.positions.between(np.array([0]), np.array([1]))[0]
    assert distance == pytest.approx([2000], abs=5)


@pytest.mark.parametrize(
    ("text", "true", "word"),
    [
        ("sta,lat,lon,datum,depth\nA,1,2,ED50,5", (1, 2), "the columns 'datum', 'depth'"),
        ("sta,lat,lon,type\nA,1,2,S", (1, 2), "the column 'type'"),
        ("sta,lat,lon,x,y\nA,1,2,3,4", (1, 2), "'x', 'y'"),
        ("sta,lat,lon,azimuth\nA,1,2,30", (1, 2), "'azimuth'"),
        ("sta,latitude,longitude,lat_min\nA,1.5,2,30", (1.5, 2), "'lat_min'"),
        ("sta,lat,lon,NS,EW\nA,1,2,1200,1201.5", (1, 2), "'NS', 'EW'"),
        ("sta,x,y,zone\nA,600000,200000,1\nB,600100,200000,2", (200000, 600000), "'zone'"),
        ("sta,x,y,zone\nA,10,20,3", (20, 10), "'zone'"),
        ("sta,x,y,zone\nA,500000,4180000,33S", (4180000, 500000), "leave the hemisphere open"),
    ],
)
def test_columns_that_are_not_used_are_mentioned(read, text, true, word):
    found = read(text)
    assert tuple(first(found)) == true
    assert word in found.omissions[0].reason


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sta,lat,lon\nA,55.7E,21.2S", "line 2, column 'lat'.*does not fit the latitude"),
        ("sta,lat,lon\nA,21 75 00,2", "below 60"),
        ("sta,lat,lat_min,lon\nA,21,75,2", "column 'lat_min'.*above 60"),
        ("sta,lat,lat_min,lon\nA,21,n/a,2", "column 'lat_min' has no value"),
        ("sta,lat,NS,lon\nA,21,S,2\nB,21,,2", "line 3, column 'NS' has no value"),
        ("sta,lat,NS,lon\nA,21,-1,2", "column 'NS'.*no hemisphere"),
        ("sta,lat (dms),lon (dms)\nA,21.1509,55.4236", "could be decimal degrees"),
        ("sta,x,y,zone\nA,5e5,418e4,33S\nB,5e5,418e4,34S", "latitude band S"),
        ("sta,x,y,zone\nA,5e5,418e4,33N\nB,5e5,418e4,", "line 3.*no UTM zone"),
        ("sta,x,y,epsg\nA,5e5,418e4,99999", "no EPSG:99999"),
    ],
)
def test_what_is_doubtful_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_dataframe_has_the_same_columns_and_its_index_is_not_mentioned():
    columns = {"station": "A", "lat": 21, "lat_min": 15.15, "ns": "S", "lon": "55 42 36 W"}
    found = read_metadata(pd.DataFrame([columns]))
    assert (first(found), found.omissions) == (pytest.approx([SOUTH, WEST]), [])


def test_a_workbook(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Read me: the station list follows"])
    sheet = book.create_sheet("Sites")
    for row in [
        ["Survey of 2020"],
        [],
        [None, "Net", "Station", "Channel", "Start", "Latitude", "Longitude\n(°W)"],
        [None, "NA", 7, "HHZ", dt.datetime(2020, 2, 1), "21°15'09\"S", 55.71],
    ]:
        sheet.append(row)
    sheet["C4"].number_format = "000"
    book.save(path := tmp_path / "stations.xlsx")
    found = read_metadata(path)
    assert first(found) == pytest.approx([SOUTH, WEST])
    assert found.epochs("NA.007.*.HHZ")[0].start == pd.Timestamp("2020-02-01").value
    assert "other sheets" in found.omissions[0].reason

    sheet["G4"] = "tbd"
    book.save(path)
    with pytest.raises(InputError, match="sheet 'Sites', line 4"):
        read_metadata(path)
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read_metadata(tmp_path / "cut.xlsx")
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="Save the sheet as CSV"):
        read_metadata(path)


def test_too_many_rows_in_use_are_refused(read, monkeypatch):
    monkeypatch.setattr(table, "MOST_ROWS", 1)
    with pytest.raises(InputError, match="more than 1 rows"):
        read("sta,x,y\nA,1,2\nB,3,4")

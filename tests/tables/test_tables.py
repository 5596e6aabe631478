import numpy as np
import pandas as pd
import pytest

from noisecloud.core.errors import InputError
from noisecloud.tables.grid import Text
from noisecloud.tables.reading import read_table

COLUMNS = {
    "what": "model",
    "numbers": {"depth": (), "speed": ("vs",)},
    "texts": {"name": ()},
    "required": ["depth", "speed"],
    "units": {"depth": "m", "speed": "m/s"},
}


def read(text):
    return read_table(Text("m.csv", text), **COLUMNS)


@pytest.mark.parametrize(
    "text",
    [
        "name,depth,speed\n00,-1.5,1500\nNA,2500,300.25",
        "NAME ; Depth ; VS ;\n00 ; -1,5 ; 1500;\n;;;\nNA;2500;300,25;\n\n",
        "sep=;\nname;depth;speed\n00;-1,5;1.500,0\nNA;2 500;300,25",
        'name,depth,speed\n"00","-1,5",1500\nNA,2500,"300,25"',
        'name,depth,speed\n00,−1.5,"1,500"\nNA,2.5E+03,３００.25',
        "Name and depth and speed of it\n\nname\tdepth\tspeed\n00\t-1.5\t1500\nNA\t2500\t300.25",
        "# name  depth (km)  vs [km/s]\n00  -0.0015  1.5 # top\n# note\nNA 2.5\t0.30025",
        'name,depth_km,Vs_km_s,note\n00,-0.0015,1.5,"a,\nb"\nNA,2.5,0.30025',
        "name,depth,speed\n,km,(m/s)\n00,-0.0015,1500\nNA,2.5,300.25",
        "name,depth,speed\n00,-1.5 m,1500 m/s\nNA,2.5km,300.25",
        "```\n| name | depth | speed |\n|---|--:|--:|\n|00|-1.5|1500|\n|NA|2500|300.25|\n```",
        "name,depth,speed\n00,-1.5,1500\nname,depth,speed\nNA,2500,300.25",
    ],
)
def test_ways_of_saving_give_one_table(text):
    table = read(text)
    assert list(table["name"]) == ["00", "NA"]
    np.testing.assert_allclose([table["depth"], table["speed"]], [[-1.5, 2500], [1500, 300.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth;speed\n1;2\n1,500;2", r"line 3, column 'depth': '1,500' could be 1.500 or 1500"),
        ("depth;speed\n1.500;2,5", "line 2.*could be"),
        ("depth,speed\n1,5,2,5", "line 2 has 4 values.*decimal points"),
        ("depth speed name\n1 2", "line 2 has 2 values"),
        ("title\n\ndepth,speed\nabout 3,2", "line 4.*'about 3' is not a number"),
        ("depth,speed\n#DIV/0!,2", "not a number"),
        ("depth,speed\n1 km,2\n3,4", "line 3.*differ in their units"),
        ("depth (miles),speed\n1,2", "cannot use the unit 'miles'"),
        ("depth,speed (km)\n1,2", "Give m/s"),
        ("depth,speed,Depth\n1,2,3", "several columns for depth"),
        ("depth,sped\n1,2", "no column speed; its header reads 'depth', 'sped'"),
        ("1 2\n3 4", "line that names the columns"),
        ('depth,speed,name\n1,2,"a\n3,4,b\n', "line 2: a quote"),
        ("name,depth,speed\na,1,2\nTotal,1,2", "line 3 is a row of totals"),
        ("depth,speed\n", "no rows"),
        (" \n", "is empty"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_empty_cells_are_nan_and_absent_columns_are_absent():
    table = read("depth,speed\n,n/a\ninf,2")
    np.testing.assert_array_equal([table["depth"], table["speed"]], [[np.nan, np.inf], [np.nan, 2]])
    assert "name" not in table
    assert table.where(1) == "m.csv, line 3"


def dates(*cells):
    return read_table(Text("e", "\n".join(["time;x", *cells])), what="list", dates={"time": ()})


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31T13:05:00Z",
        "2024-01-31 14:05+01:00",
        "2024/1/31 13:05:00.000 UTC",
        "31.01.2024 13:05",
        "31/01/2024 13:05",
        "1/31/2024 1:05 PM",
        "31 Jan 2024 13:05",
        "January 31, 2024 13:05",
        "2024-031T13:05",
        "20240131T130500",
    ],
)
def test_dates(cell):
    assert dates(cell)["time"][0] == np.datetime64("2024-01-31T13:05", "ns")


def test_one_date_settles_the_order_of_the_others():
    assert dates("01/02/2024", "13/02/2024")["time"][0] == np.datetime64("2024-02-01")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/02/2024", "day or the month"),
        ("45322", "not a date"),
        ("1706706300", "not a date"),
        ("01/02/24", "not a date"),
        ("2024-02-30", "not a date"),
        ("2500-01-01", "year must be"),
    ],
)
def test_doubtful_dates_are_refused(cell, message):
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        dates(cell)


def test_a_dataframe_keeps_every_digit_and_gives_its_index():
    times = pd.date_range("2020-01-01 01:00", periods=3, tz="Europe/Paris")
    frame = pd.DataFrame({"Depth (m)": [np.pi * 1e-9, 1.234, np.nan]}, times)
    table = read_table(frame, what="load", numbers={"depth": ()}, dates={"time": ()})
    np.testing.assert_array_equal(table["depth"], frame.iloc[:, 0])
    assert table["time"][0] == np.datetime64("2020-01-01")
    with pytest.raises(InputError, match="path or a DataFrame, not list"):
        read_table([1], **COLUMNS)

"""Orientation and response, epoch by epoch."""

import numpy as np
import obspy
import pytest

from noisecloud.core.errors import InputError
from noisecloud.waveforms.block import read_block
from tests.waveforms.synthetic import (
    PERIOD,
    channel,
    flat_response,
    ground,
    misfit,
    planned,
    read,
    response_of,
    save,
    sds_path,
    station_file,
    trace,
)

SEEDS = {"Z": 0, "N": 1, "E": 2}


def along(azimuth, dip):
    """What a sensor that points this way records."""
    a, d = np.radians([azimuth, dip])
    parts = {"Z": -np.sin(d), "N": np.cos(d) * np.cos(a), "E": np.cos(d) * np.sin(a)}
    return lambda t: sum(share * ground(t, SEEDS[name]) for name, share in parts.items())


def sensor(angles, first=0, end=200):
    return [trace(first, end, 20, f"XX.A..HH{n}", along(*own)) for n, own in angles.items()]


def worst(got, names="ZNE", keep=slice(None)):
    return np.max([misfit(got.x["XX.A", n][keep], ground(got.t[keep], SEEDS[n])) for n in names])


def through_geophone(field, gain):
    """The field as a 1 Hz geophone records it, by the transfer function written out."""
    fine = np.arange(100 * PERIOD) / 100
    s = 2j * np.pi * np.fft.rfftfreq(fine.size, 0.01)
    shape = s**2 / (s**2 + 8.88 * s + 2 * 4.44**2)
    counts = np.fft.irfft(np.fft.rfft(field(fine)) * gain * shape)
    return lambda t: counts[np.rint(t * 100).astype(int) % fine.size]


def geophone(gain):
    s = 2j * np.pi * 5
    at_5_hz = abs(s**2 / (s**2 + 8.88 * s + 2 * 4.44**2))
    return response_of([0j, 0j], [-4.44 + 4.44j, -4.44 - 4.44j], gain * at_5_hz, 1 / at_5_hz)


@pytest.mark.parametrize(
    "angles",
    [
        {"Z": (0, -90), "1": (37, 0), "2": (127, 0)},
        {"Z": (0, 90), "N": (3, 0), "E": (93, 0)},
        {"Z": (0, -90), "1": (200, 0), "2": (110, 0)},
        {"Z": (20, -87), "N": (90, 2), "E": (5, 0)},
        {"U": (90, -35.26), "V": (330, -35.26), "W": (210, -35.26)},
    ],
)
@pytest.mark.parametrize("source", ["StationXML", "SAC"])
def test_any_three_directions_give_z_n_and_e(tmp_path, angles, source):
    options = {}
    for one, (azimuth, dip) in zip(sensor(angles), angles.values(), strict=True):
        if source == "SAC":
            one.stats.sac = {"cmpaz": azimuth, "cmpinc": dip + 90, "stla": 35.67264, "stlo": 2}
        save(tmp_path / one.id, one, format="SAC" if source == "SAC" else "MSEED")
    if source != "SAC":
        channels = [channel(f"HH{letter}", *own) for letter, own in angles.items()]
        options["stations"] = station_file(tmp_path / "stations.xml", A=channels)
    got = read(tmp_path, 0, 200, **options)
    assert worst(got) < 0.004
    assert got.said == ""
    assert got.plan.positions.columns["latitude"] == [35.67264 if source == "SAC" else 1]
    assert worst(read(tmp_path, 0, 200, channels="N", **options), "N") < 0.004


def test_a_sensor_that_is_turned_at_noon(tmp_path):
    before, after = {"N": (0, 0), "E": (90, 0)}, {"N": (180, 0), "E": (270, 0)}
    save(tmp_path / "a", *sensor(before, 0, 100), *sensor(after, 100, 200))
    channels = [channel(f"HH{n}", *before[n], end=100) for n in "NE"]
    channels += [channel(f"HH{n}", *after[n], first=100) for n in "NE"]
    got = read(tmp_path, 0, 200, stations=station_file(tmp_path / "s.xml", A=channels))
    assert worst(got, "NE", abs(got.t - 100) > 3) < 0.004
    assert np.isfinite(got.x["XX.A", "N"]).all()


@pytest.mark.parametrize("letters", ["Z12", "312", "UNE"])
def test_codes_without_metadata_are_taken_at_face_value_and_said_to_be(tmp_path, letters):
    save(tmp_path / "a", *sensor(dict(zip(letters, [(0, -90), (0, 0), (90, 0)], strict=True))))
    got = read(tmp_path, 0, 200)
    assert worst(got) < 0.004
    assert "choice XX.A..HH? : no usable azimuth and dip" in got.said


def test_unset_angles_do_not_lay_the_vertical_flat(tmp_path):
    save(tmp_path / "a", *sensor({"Z": (0, -90), "N": (0, 0), "E": (90, 0)}))
    stations = station_file(tmp_path / "s.xml", A=[channel(f"HH{n}", 0, 0) for n in "ZNE"])
    got = read(tmp_path, 0, 200, stations=stations)
    assert worst(got) < 0.004
    assert "cannot be right" in got.said


def test_one_turned_horizontal_is_left_out(tmp_path):
    save(tmp_path / "a", *sensor({"Z": (0, -90), "1": (37, 0), "X": (0, 0)}))
    stations = station_file(tmp_path / "s.xml", A=[channel("HHZ"), channel("HH1", 37, 0)])
    got = read(tmp_path, stations=stations)
    assert got.plan.channels == ("Z",)
    assert got.said.count("cannot be turned") == 2


def test_the_response_is_removed_epoch_by_epoch_and_across_midnight(tmp_path):
    save(tmp_path / "a", trace(-900, 300, field=through_geophone(ground, 30)))
    save(tmp_path / "b", trace(300, 900, field=lambda t: -4000 * ground(t)))
    epochs = [
        channel("HHZ", end=300, response=geophone(30)),
        channel("HHZ", dip=90, first=300, end=800, response=flat_response(4000)),
    ]
    stations = station_file(tmp_path / "s.xml", A=epochs)
    options = {"stations": stations, "response": "velocity", "pre_filter": [0.05, 0.1, 4, 5]}
    got = read(tmp_path, -800, 900, **options)
    assert got.plan.units == "m s-1"
    away = (abs(got.t - 300) > 60) & (got.t < 740)
    assert misfit(got.z[away], ground(got.t[away])) < 0.004
    np.testing.assert_array_equal(np.isnan(got.z), got.t >= 800)
    assert "no response for it" in got.said


def test_gaps_and_an_offset_survive_the_removal_of_a_response(tmp_path):
    def field(t):
        return through_geophone(ground, 30)(t) + 5e6

    save(tmp_path / "a", trace(0, 500, field=field), trace(520, 1200, field=field))
    stations = station_file(tmp_path / "s.xml", A=[channel("HHZ", response=geophone(30))])
    got = read(tmp_path, 0, 1200, stations=stations, response="velocity")
    assert got.plan.settings.pre_filter == (0.005, 0.01, 4, 5)
    np.testing.assert_array_equal(np.isnan(got.z), (got.t >= 500) & (got.t < 520))
    window = np.hanning(3000)
    band = abs(np.fft.rfftfreq(3000, 0.1) - 2) < 1.8
    ours, true = (np.fft.rfft(x[5300:8300] * window)[band] for x in (got.z, ground(got.t)))
    assert np.linalg.norm(ours - true) < 0.002 * np.linalg.norm(true)


def test_real_records_agree_with_obspy(data, tmp_path):
    day = obspy.read(next(data.glob("undervolc/SDS/*/*/UV05/*/*")))[0]
    hours = day.slice(endtime=day.stats.starttime + 3599.99)
    save(tmp_path / "a", hours)
    stations, corners = data / "undervolc/stations.xml", (0.02, 0.05, 6, 8)
    options = {"response": "velocity", "pre_filter": corners, "sampling_rate": 20}
    (recipe,) = planned(tmp_path, stations=stations, **options)[0].recipes.values()
    ours = read_block(recipe, "Z")[0]["Z"][12_000:60_000]
    hours.remove_response(obspy.read_inventory(stations), pre_filt=corners, water_level=None)
    theirs = hours.data[::5][12_000:60_000]
    assert np.std(ours - theirs) < 0.002 * np.std(theirs)


def test_sensitivity_never_mixes_units(tmp_path):
    codes = {"A": "HHZ", "B": "HHZ", "C": "HNZ", "D": "HHZ"}
    save(tmp_path / "a", *(trace(code=f"XX.{name}..{code}") for name, code in codes.items()))
    responses = [flat_response(4), flat_response(2), flat_response(8, "M/S**2"), None]
    channels = {n: [channel(codes[n], response=r)] for n, r in zip(codes, responses, strict=True)}
    options = {"stations": station_file(tmp_path / "s.xml", **channels), "response": "sensitivity"}
    got = read(tmp_path, **options)
    assert (got.plan.units, got.plan.positions.labels) == ("m s-1", ("XX.A", "XX.B"))
    assert misfit(4 * got.z, ground(got.t)) < 0.004
    assert misfit(2 * got.x["XX.B", "Z"], ground(got.t)) < 0.004
    assert "XX.C..HNZ : it measures M/S**2, not velocity" in got.said
    assert "XX.D..HHZ : `stations` gives no sensitivity" in got.said
    plan = planned(tmp_path, quantity="acceleration", **options)[0]
    assert (plan.units, plan.positions.labels) == ("m s-2", ("XX.C",))


def test_sac_files_in_physical_units_are_not_taken_for_counts(tmp_path):
    one = trace()
    one.stats.sac = {"idep": 7}
    save(tmp_path / "a", one, format="SAC")
    stations = station_file(tmp_path / "s.xml", A=[channel("HHZ", response=flat_response(4))])
    with pytest.raises(InputError, match="velocity already"):
        planned(tmp_path, stations=stations, response="velocity")
    save(tmp_path / "b", trace(code="XX.B..HHZ"))
    assert "units are mixed" in read(tmp_path).said


@pytest.mark.parametrize(
    "angles",
    [
        {"1": (0, -90), "2": (0, 0), "3": (90, 0)},
        {"1": (20, 0), "2": (0, 90), "3": (110, 0)},
        {"3": (0, -78), "1": (0, 12), "2": (90, 0)},
        {"Z": (90, -87), "N": (0, 0), "E": (90, 3)},
        {"Z": (0, 0), "N": (0, -90), "E": (90, 0)},
    ],
)
@pytest.mark.parametrize("source", ["StationXML", "SDS", "SAC"])
def test_z_alone_comes_from_the_angles_and_not_from_a_letter(tmp_path, angles, source):
    options = {}
    for one, (azimuth, dip) in zip(sensor(angles), angles.values(), strict=True):
        one.stats.sac = {"cmpaz": azimuth, "cmpinc": dip + 90}
        path = sds_path(tmp_path / "a", one) if source == "SDS" else tmp_path / "a" / one.id
        save(path, one, format="SAC" if source == "SAC" else "MSEED")
    if source != "SAC":
        channels = [channel(f"HH{letter}", *own) for letter, own in angles.items()]
        options["stations"] = station_file(tmp_path / "stations.xml", A=channels)
    got = read(tmp_path / "a", 0, 200, channels="Z", **options)
    assert got.plan.channels == ("Z",)
    assert worst(got, "Z") < 0.004
    assert all("does not select" in line for line in got.said.splitlines())
    (recipe,) = got.plan.recipes.values()
    assert all(entry.digest for files in recipe.files.values() for entry, _ in files)


def test_a_vertical_that_is_named_by_its_number(tmp_path):
    save(tmp_path / "a", *sensor({"1": (0, -90)}))
    stations = station_file(tmp_path / "s.xml", A=[channel("HH1")])
    assert worst(read(tmp_path, 0, 200, channels="HH1", stations=stations), "Z") < 0.004


@pytest.mark.parametrize("epochs", ["exact", "open", "whole days", "none"])
@pytest.mark.parametrize("order", [1, -1])
def test_horizontals_that_are_renamed_at_noon(tmp_path, epochs, order):
    turn = 0 if epochs == "none" else 37
    before, after = [{"1": (turn, 0), "2": (turn + 90, 0)}, {"N": (0, 0), "E": (90, 0)}][::order]
    save(tmp_path / "a", *sensor({"Z": (0, -90)}), *sensor(before, 0, 100), *sensor(after, 100))
    end, first = {"exact": (100, 100), "whole days": (86400, 0)}.get(epochs, (None, None))
    channels = [channel("HHZ"), *(channel(f"HH{n}", *own, end=end) for n, own in before.items())]
    channels += [channel(f"HH{n}", *own, first=first) for n, own in after.items()]
    stations = None if epochs == "none" else station_file(tmp_path / "s.xml", A=channels)
    got = read(tmp_path, 0, 200, stations=stations)
    assert worst(got, keep=abs(got.t - 100) > 3) < 0.004
    assert all(np.isfinite(x).all() for x in got.x.values())
    assert len(got.said.splitlines()) == (epochs == "none")


@pytest.mark.parametrize(
    ("code", "dip", "channels", "sign"),
    [
        ("HDH", 0, "HDH", 1),
        ("BDO", 0, "BD?", 1),
        ("EDH", -90, "?DH", 1),
        ("HDH", 90, "HDH", -1),
        ("HD1", 0, "HD1", 1),
        ("HHH", 0, "HHH", 1),
    ],
)
def test_pressure_is_z_only_when_asked_for(tmp_path, code, dip, channels, sign):
    save(tmp_path / "a", trace(0, 60, code=f"XX.A..{code}"))
    own = [channel(code, 0, dip, response=flat_response(1, "PA"))]
    stations = station_file(tmp_path / "s.xml", A=own)
    got = read(tmp_path, 0, 60, channels=channels, stations=stations)
    assert misfit(sign * got.z, ground(got.t)) < 0.004
    with pytest.raises(InputError, match="add its code to `channels`"):
        planned(tmp_path, stations=stations)


@pytest.mark.parametrize(
    ("codes", "options", "day"),
    [
        (("HHZ", "HDH"), {"channels": ["Z", "HDH"]}, 0),
        (("HHZ", "BDG"), {"channels": ["HH?", "BD?"]}, 0),
        (("HHZ", "HDH"), {"channels": ["HHZ", "HDH"], "priority": ["HD"]}, 1),
        (("Z", "H"), {}, 0),
    ],
)
def test_pressure_and_ground_motion_never_fill_in_for_each_other(tmp_path, codes, options, day):
    for n, code in enumerate(codes):
        save(tmp_path / code, trace(86400 * n, 86400 * n + 60, code=f"XX.A..{code}"))
    plan = planned(tmp_path, **options)[0]
    assert [list(recipe.files) for recipe in plan.recipes.values()] == [[f"XX.A..{codes[day]}"]]
    assert f"XX.A..{codes[1 - day]}" in {omission.subject for omission in plan.omissions}


@pytest.mark.parametrize("channels", [None, "S Z", "S?Z", "--.S Z"])
def test_a_channel_code_with_a_blank(tmp_path, channels):
    save(tmp_path / "a", trace(0, 60, code="XX.A..S Z"))
    assert worst(read(tmp_path, 0, 60, channels=channels), "Z") < 0.004


@pytest.mark.parametrize("response", ["none", "sensitivity", "velocity"])
@pytest.mark.parametrize(("swap", "late"), [(86400, 0), (86000, 0), (86400, 100)])
def test_a_response_is_said_to_be_missing_only_where_it_is(tmp_path, response, swap, late):
    save(tmp_path / "a", trace(swap - 200, swap, 10, "XX.A..BHZ"))
    save(tmp_path / "b", trace(swap, swap + 200, 10, "XX.A..SHZ"))
    own = [
        channel("BHZ", first=swap - 200, end=swap, response=flat_response(1)),
        channel("SHZ", first=swap + late, end=swap + 200, response=flat_response(2)),
    ]
    plan = planned(tmp_path, stations=station_file(tmp_path / "s.xml", A=own), response=response)[0]
    lacking = {one.subject for one in plan.omissions if "`stations` has no" in one.reason}
    assert lacking == ({"XX.A..SHZ"} if late else set())


@pytest.mark.parametrize(
    ("stage", "overall", "word"),
    [
        ({}, {}, None),
        ({"stage_gain": 1.03}, {}, None),
        ({"stage_gain": -1}, {"value": -1}, None),
        # Far below the corner the phase is 180°, and the sensitivity still positive.
        ({}, {"frequency": 0.02, "value": 0.01}, None),
        ({"stage_gain": 1 / 30}, {}, "0.0333 times"),
        ({"normalization_factor": 1e6}, {}, "1e+06 times"),
        ({}, {"value": 0.5}, "2 times"),
        ({}, {"value": -1}, "opposite signs"),
        ({"normalization_factor": -1}, {}, "opposite signs"),
    ],
)
def test_stages_that_disagree_with_the_sensitivity_are_reported(tmp_path, stage, overall, word):
    response = geophone(30)
    parts = (response.response_stages[0], stage), (response.instrument_sensitivity, overall)
    for part, factors in parts:
        for name, factor in factors.items():
            setattr(part, name, float(getattr(part, name)) * factor)
    save(tmp_path / "a", trace(0, 20))
    stations = station_file(tmp_path / "s.xml", A=[channel("HHZ", response=response)])
    for kind in ("velocity", "sensitivity"):
        found = planned(tmp_path, stations=stations, response=kind)[0].omissions
        assert [word in one.reason for one in found] == [True] * bool(word)

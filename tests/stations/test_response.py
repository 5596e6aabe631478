from concurrent.futures import ThreadPoolExecutor

import numpy as np
import obspy
import pytest
from obspy.core import inventory as parts

from noisecloud.core.errors import InputError
from noisecloud.stations import response as module
from noisecloud.stations.response import velocity_response
from noisecloud.stations.stationxml import read_xml
from tests.stations.stationxml import channel, document, read_metadata, response, station

FREQUENCY = np.linspace(0, 20, 201)


def epoch(body):
    return read_xml(document(station("A", channel(body=body))), "test").epochs[0]


def test_a_geophone_is_a_damped_oscillator():
    natural, damping = 2 * np.pi * 4.5, 0.6
    poles = np.roots([1, 2 * damping * natural, natural**2])
    found = velocity_response(epoch(response(80, zeros=[0, 0], poles=poles)), FREQUENCY)
    w = 2 * np.pi * FREQUENCY
    np.testing.assert_allclose(found, 80 * w**2 / (w**2 - natural**2 - 2j * damping * natural * w))


@pytest.mark.parametrize(
    ("units", "spelled", "factor", "power"),
    [
        ("m/s", "M/S", 1, 0),
        ("nm/sec", "M/S", 1e9, 0),
        ("CM/(S**2)", "M/S**2", 100, 1),
        ("M", "M", 1, -1),
    ],
)
def test_every_unit_of_motion_becomes_velocity(units, spelled, factor, power):
    flat = epoch(response(5, units))
    assert (flat.input_units, flat.sensitivity) == (spelled, pytest.approx(5 * factor))
    found = velocity_response(flat, [0, 2])
    np.testing.assert_allclose(
        found, [5 * factor * (power == 0), 5 * factor * (4j * np.pi) ** power]
    )


@pytest.mark.filterwarnings("ignore")
def test_real_responses_agree_with_evalresp(data):
    paths = [data / "undervolc/stations.xml"]
    paths += [
        p for k in ("stationxml", "resp", "dataless") for p in (data / "formats" / k).iterdir()
    ]
    compared = 0
    for path in paths:
        if path.name == "minimal_station.xml":
            continue
        for net in obspy.read_inventory(path):
            metadata = read_metadata(path)
            for sta, cha in ((s, c) for s in net for c in s):
                stages = cha.response.response_stages if cha.response else []
                if not stages or not stages[0].input_units.upper().startswith("M/S"):
                    continue
                epochs = metadata.epochs(f"{net.code}.{sta.code}.{cha.location_code}.{cha.code}")
                (ours,) = (e for e in epochs if e.start <= (cha.start_date + 1).ns < e.end)
                frequency = np.geomspace(1e-4, 0.45, 80) * cha.sample_rate
                theirs = cha.response.get_evalresp_response_for_frequencies(frequency, "VEL")
                np.testing.assert_allclose(velocity_response(ours, frequency), theirs, rtol=1e-8)
                compared += 1
    assert compared > 60


def second_stages(at):
    """Kinds of stage, and faults of normalisation, that the real files may lack."""
    common = (2, 3.0, at, "V", "COUNTS")
    timing = {"input_sample_rate": 100, "factor": 1, "offset": 0, "delay": 0.02, "correction": 0.01}
    timing = {f"decimation_{name}": value for name, value in timing.items()}
    for symmetry, taps in ("NONE", [0.9, 0.5, 0.1]), ("ODD", [0.1, 0.5]), ("EVEN", [0.2, 0.4]):
        yield parts.FIRResponseStage(*common, symmetry=symmetry, coefficients=taps, **timing)
    for top, bottom in ([0.2, 0.61, 0.2], []), ([0.7, 0.3], []), ([1, 0.5], [1, -0.3]), ([], []):
        yield parts.CoefficientsTypeResponseStage(
            *common, "DIGITAL", numerator=top, denominator=bottom, **timing
        )
    for kind in "DIGITAL (Z-TRANSFORM)", "LAPLACE (HERTZ)":
        yield parts.PolesZerosResponseStage(*common, kind, 1.0, [0.5], [-0.2, 0.1], 7.0, **timing)
    listed = [parts.response.ResponseListElement(f, 1 + f**2 / 99, -3 * f) for f in range(0, 25, 4)]
    yield parts.ResponseListResponseStage(*common, response_list_elements=listed)
    yield parts.ResponseStage(2, 3.0, at, "V", "V")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("at", [1.0, 5.0])
def test_each_kind_of_stage_agrees_with_evalresp(at):
    for stage in second_stages(at):
        whole = parts.Response.from_paz(
            [0j], [-1 + 0j], 10.0, 1.0, "M/S", "V", 1.0, normalization_factor=1.2
        )
        whole.response_stages.append(stage)
        cha = parts.Channel("HHZ", "", 0, 0, 0, 0, response=whole)
        net = parts.Network("XX", [parts.Station("A", 0, 0, 0, channels=[cha])])
        (ours,) = read_metadata(obspy.Inventory([net])).epochs("XX.A..HHZ")
        theirs = whole.get_evalresp_response_for_frequencies(FREQUENCY, "VEL")
        found = velocity_response(ours, FREQUENCY)
        np.testing.assert_allclose(found, theirs, rtol=1e-8, err_msg=str(stage))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("", "has no response stages"),
        (response(units="Pa"), "records PA, not ground motion"),
        (response().replace("PolesZeros", "Polynomial"), "has a polynomial response"),
        (response(0), "lacks the gain"),
    ],
)
def test_a_response_that_gives_no_velocity_is_refused(body, message):
    with pytest.raises(InputError, match=f"XX.A..HHZ from 2020-01-01 {message}"):
        velocity_response(epoch(body), FREQUENCY)


def test_threads_share_one_evaluation_and_the_cache_is_bounded(monkeypatch):
    calls, evaluate = [], module._evaluate
    monkeypatch.setattr(module, "_evaluate", lambda *given: calls.append(1) or evaluate(*given))
    monkeypatch.setattr(module, "CACHE_BYTES", 3 * 16 * FREQUENCY.size)
    with ThreadPoolExecutor(4) as pool:
        found = list(
            pool.map(lambda _: velocity_response(epoch(response(7)), FREQUENCY), range(20))
        )
    assert len(calls) == 1
    assert not found[0].flags.writeable
    for gain in range(10, 20):
        assert velocity_response(epoch(response(gain)), FREQUENCY)[1] == gain
    assert len(module._cache) == 3

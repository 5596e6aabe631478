"""CPU time of reading: one channel-day saved in several ways, and the plan of a large archive.

python benchmarks/reading.py day
python benchmarks/reading.py plan --stations 1000
"""

import argparse
import functools
import resource
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from pymseed import DataEncoding, MS3TraceList
from threadpoolctl import threadpool_limits

from noisecloud.waveforms.block import read_block
from noisecloud.waveforms.plan import plan_waveforms, survey
from noisecloud.waveforms.settings import WaveformSettings

MIDNIGHT = 1577836800 * 10**9
DAY = 8_640_000
RESPONSE = """<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.1">
<Source/><Created>2020-01-01T00:00:00</Created><Network code="XX"><Station code="A">{place}
<Channel code="HHZ" locationCode="">{place}<Depth>0</Depth><Response><Stage number="1"><PolesZeros>
<InputUnits><Name>M/S</Name></InputUnits><OutputUnits><Name>COUNTS</Name></OutputUnits>
<PzTransferFunctionType>LAPLACE (RADIANS/SECOND)</PzTransferFunctionType>
<NormalizationFactor>1</NormalizationFactor><NormalizationFrequency>1</NormalizationFrequency>
<Zero><Real>0</Real><Imaginary>0</Imaginary></Zero>
<Zero><Real>0</Real><Imaginary>0</Imaginary></Zero>
<Pole><Real>-0.037</Real><Imaginary>0.037</Imaginary></Pole>
<Pole><Real>-0.037</Real><Imaginary>-0.037</Imaginary></Pole></PolesZeros>
<StageGain><Value>6e8</Value><Frequency>1</Frequency></StageGain></Stage></Response></Channel>
</Station></Network></FDSNStationXML>""".format(
    place="<Latitude>1</Latitude><Longitude>2</Longitude><Elevation>0</Elevation>"
)


def serially(calls):
    return [call() for call in calls]


def fastest(call, repeats=7):
    """The least CPU time of several runs, in ms."""
    times = []
    for _ in range(repeats):
        before = time.process_time()
        call()
        times.append(time.process_time() - before)
    return 1e3 * min(times)


def packed(x, start, rate=100.0, length=4096, version=2, gaps=1):
    traces = MS3TraceList()
    for first in range(0, x.size, x.size // gaps):
        part = x[first : first + x.size // gaps - 300 * (gaps > 1)]
        traces.add_data("FDSN:XX_A__H_H_Z", part, "i", rate, starttime=start + first * 10**7)
    form = {"max_record_length": length, "encoding": DataEncoding.STEIM2, "format_version": version}
    return b"".join(traces.generate(**form))


def decode_only(content):
    for segment in MS3TraceList.from_buffer(content, record_list=True)[0]:
        segment.create_numpy_array_from_recordlist()


def one_day(folder):
    """A day at 100 Hz with a tenth of a day on either side, brought to 25 Hz."""
    white = np.random.default_rng(0).standard_normal(DAY + 8)
    x = np.rint(np.convolve(white, 250 * np.hanning(9), "valid")).astype(np.int32)
    stations = folder / "stations.xml"
    stations.write_text(RESPONSE)
    cases = {
        "Steim-2, 4096-byte records": ({}, {}),
        "with the response removed": ({}, {"stations": stations, "response": "velocity"}),
        "512-byte records": ({"length": 512}, {}),
        "miniSEED 3": ({"version": 3}, {}),
        "99.99 Hz": ({"rate": 99.99}, {}),
        "1,000 gaps": ({"gaps": 1000}, {}),
    }
    print(f"{'ms of CPU':28}{'scan':>6}{'read':>6}{'pymseed alone':>15}{'peak MB':>9}")
    for name, (form, options) in cases.items():
        (folder / "day").write_bytes(content := packed(x, MIDNIGHT, **form))
        for side, start in (("before", -8640), ("after", 86410 if "rate" in form else 86400)):
            (folder / side).write_bytes(packed(x[: DAY // 10], MIDNIGHT + start * 10**9))
        settings = WaveformSettings(archive=folder, sampling_rate=25, **options)
        alone = WaveformSettings(archive=folder / "day")
        plan = plan_waveforms(settings, survey(settings, {}, serially))
        read = functools.partial(read_block, plan.recipes["XX.A", 18262], ["Z"])
        scan = fastest(functools.partial(survey, alone, {}, serially))
        whole, floor = fastest(read), fastest(functools.partial(decode_only, content))
        tracemalloc.start()
        read()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{name:28}{scan:6.0f}{whole:6.0f}{floor:15.0f}{peak:9.0f}")


def large_plan(folder, stations):
    """A year of three components in SDS, planned from the names. The files are empty."""
    for station in (f"S{number:04d}" for number in range(stations)):
        (blank := folder / f".{station}").mkdir()
        (blank := blank / "empty").touch()
        for code in ("HHZ", "HHN", "HHE"):
            (own := folder / "2021/XX" / station / f"{code}.D").mkdir(parents=True)
            for day in range(1, 366):
                (own / f"XX.{station}..{code}.D.2021.{day:03d}").hardlink_to(blank)
    settings, marks = WaveformSettings(archive=folder, sampling_rate=25), [time.process_time()]
    catalog = survey(settings, {}, serially, quick=True, join=False)
    marks.append(time.process_time())
    plan = plan_waveforms(settings, catalog)
    marks.append(time.process_time())
    digests = sum(len(recipe.fingerprints) for recipe in plan.recipes.values())
    marks.append(time.process_time())
    print(f"{len(catalog)} files, {digests} fingerprints")
    print("CPU s: list {:.1f}, plan {:.1f}, all fingerprints {:.1f}".format(*np.diff(marks)))
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["day", "plan"])
    parser.add_argument("--stations", type=int, default=1000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        if arguments.case == "day":
            one_day(Path(scratch))
        else:
            large_plan(Path(scratch), arguments.stations)

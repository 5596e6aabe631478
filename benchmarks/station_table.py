"""CPU seconds to find three stations in a table of 64 MiB, the largest that is read."""

import itertools
import tempfile
import time
from pathlib import Path

from noisecloud.stations.inventory import ALWAYS, FOREVER
from noisecloud.stations.reading import matched, read_records
from noisecloud.tables.text import MOST_BYTES

TABLES = {
    "CSV": ("network,station,latitude,longitude,elevation", "XX,S{},45.123456,6.123456,1234.5"),
    "FDSN text": (
        "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|Azimuth|Dip|StartTime",
        "XX|S{}|00|HHZ|45.123456|6.123456|1234.5|0.0|-90.0|2020-01-01T00:00:00.0000",
    ),
}


def main() -> None:
    labels = ["XX.S1.00", "XX.S2.00", "XX.S3.00"]
    for name, (header, row) in TABLES.items():
        count = MOST_BYTES // (len(row) + 6)
        lines = itertools.chain([header], map(row.format, range(count)))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "stations")
            path.write_text("\n".join(lines))
            start = time.process_time()
            records = read_records(path, labels=labels)
            found = matched(records, {f"{label}.HHZ": (ALWAYS, FOREVER) for label in labels})
            seconds = time.process_time() - start
        print(f"{name}: {count:,} rows, {found.positions.placed.sum()} placed, {seconds:.1f} s")


if __name__ == "__main__":
    main()

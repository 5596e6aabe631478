"""The cost of adding one day, with dv/v, to a store of 30, against that day in an empty store.

The reference of dv/v is fixed, as the first day in the store.

python benchmarks/update.py WORKDIR [--stations 8] [--days 30]
"""

import argparse
import shutil
from datetime import date, timedelta
from pathlib import Path

from workload import make_archive, make_project, repeat_day, run_project

DVV = """
[dvv.main]
lags = [10, 22]
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--stations", type=int, default=8)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--step", default="1h")
    args = parser.parse_args()
    work = args.workdir.resolve()
    source = make_archive(work / f"archive-{args.stations}x2", args.stations, 2)
    costs = []
    for name, before in (("empty", 0), ("full", args.days)):
        folder = work / f"update-{name}"
        shutil.rmtree(folder, ignore_errors=True)
        first = date(2020, 1, 1) + timedelta(args.days - before)
        more = f"{DVV}reference = [{first}, {first}]"
        make_project(folder, folder, keep=True, stations=source / "stations.xml", more=more)
        settings = folder / "noisecloud.toml"
        settings.write_text(settings.read_text().replace('"1h"', f'"{args.step}"'))
        for day in range(args.days - before, args.days):
            repeat_day(source, day % 2, day, folder)
        if before:
            run_project(folder, 1)
        repeat_day(source, args.days % 2, args.days, folder)
        costs.append(run_project(folder, 1))
        print(f"into {before} days: {costs[-1].cpu:.1f} CPU s, {costs[-1].memory:.0f} MiB")
    print(f"ratio: {costs[1].cpu / costs[0].cpu:.2f}")
    print(f"nothing to do: {run_project(folder, 1).cpu:.1f} CPU s")


if __name__ == "__main__":
    main()

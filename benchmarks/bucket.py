"""The main workload with dv/v, from bucket to bucket over a slow link, against disk to disk.

tests/services/with-s3 python benchmarks/bucket.py WORKDIR [--delay 0.03] [--trace FILE]
"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

import s3fs
from update import DVV
from workload import make_archive, make_project, run_project

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.services.slow_link import slow_link


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--stations", type=int, default=8)
    parser.add_argument("--days", type=int, default=2)
    parser.add_argument("--delay", type=float, default=0.03, help="seconds for each request")
    parser.add_argument("--trace", type=argparse.FileType("w"), help="list each request there")
    args = parser.parse_args()
    work = args.workdir.resolve()
    archive = make_archive(work / f"archive-{args.stations}x{args.days}", args.stations, args.days)
    s3fs.S3FileSystem().put(f"{archive}/SDS", "test/SDS", recursive=True, batch_size=4)

    disk = run_project(make_project(work / "disk", archive, keep=True, more=DVV), 1)
    print(f"disk to disk: {disk.wall:.1f} s, {disk.cpu:.1f} CPU s, {disk.memory:.0f} MiB")
    project = make_project(work / "bucket", archive, keep=True, more=DVV)
    settings = project / "noisecloud.toml"
    text = settings.read_text().replace(str(archive / "SDS"), "s3://test/SDS")
    settings.write_text(f'store = "s3://test/store.zarr"\n{text}')
    with slow_link(os.environ["AWS_ENDPOINT_URL"], args.delay) as (url, requests):
        os.environ.update(AWS_ENDPOINT_URL=url, FSSPEC_S3_ENDPOINT_URL=url)
        for name in ("bucket to bucket", "nothing to do"):
            requests.clear()
            cost = run_project(project, 1)
            print(
                f"{name}: {cost.wall:.1f} s ({cost.wall / disk.wall:.2f} times), "
                f"{cost.cpu:.1f} CPU s, {cost.memory:.0f} MiB, {len(requests)} requests: "
                f"{dict(Counter(one.kind for one in requests))}"
            )
            for time, *rest in requests if args.trace else ():
                print(f"{time - requests[0].time:.2f}", *rest, file=args.trace)


if __name__ == "__main__":
    main()

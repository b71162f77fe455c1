"""Every speed and memory target in one table. Times are CPU seconds on one thread, and for a day, unless named."""

import argparse
import os
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
os.environ.setdefault("ROADFUSE_KEY", "a key for benchmarks")

import commands
import filters
import live
import od
import reading
import store
from table import HEAD, Row
from threadpoolctl import threadpool_info


def filter_rows(_quick):
    return (Row(f"{name} (s)", *rest, timed="4 h (rival: 1 to 240 min)") for name, *rest in filters.measure())


def od_rows(_quick):
    slices = (f"{od.STEPS} steps", "1 h")
    return (Row(*row, timed=timed) for row, timed in zip(od.measure(), slices, strict=True))


GROUPS = {
    "filters": filter_rows,
    "od": od_rows,
    "day": commands.day,
    "growth": commands.growth,
    "days": commands.days,
    "region": commands.region,
    "workers": commands.workers,
    "start": commands.start,
    "store": store.measure,
    "reading": reading.measure,
    "live": live.measure,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"only these rows: {', '.join(GROUPS)}")
    parser.add_argument("--quick", action="store_true", help="time shorter slices")
    chosen = parser.parse_args()
    if unknown := set(chosen.groups) - set(GROUPS):
        parser.error(f"no group is named {min(unknown)!r}; there are {', '.join(GROUPS)}")
    blas = {
        each.get("architecture") or each["internal_api"] for each in threadpool_info() if each["user_api"] == "blas"
    }
    print(__doc__, f"BLAS kernels, which set FilterPy's speed: {', '.join(sorted(blas))}", HEAD, sep="\n\n", flush=True)
    for name in chosen.groups or GROUPS:
        for row in GROUPS[name](chosen.quick):
            print(row, flush=True)


if __name__ == "__main__":
    main()

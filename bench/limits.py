"""Runs that cannot reach their tolerance, under limits on memory: python -m bench.limits [--limits 0.5 1 2]

Each run has a process of its own, and Linux reports its peak. The limit is on the address space, as `ulimit -v` sets
it, or on the resident memory, as in a container.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator

import chaosfem as cf

from .measure import print_table, status_bytes

PROBLEMS = {
    "L-shape": (cf.gallery.l_shape, {}),
    "Darcy, order 2": (cf.gallery.darcy, {"order": 2}),
    "3D block": (cf.gallery.heat_block, {}),
}
KINDS = ("address", "resident")


def limited_run(name: str, kind: str, limit: int) -> dict[str, float]:
    import resource

    if kind == "address":
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    else:
        os.environ["CHAOSFEM_MEMORY"] = f"{limit / 1e6}MB"
    pose, options = PROBLEMS[name]
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = cf.adapt(pose(), rtol=1e-7, **options)
    assert not result.converged and "memory" in str(said[-1].message), said[-1].message
    # The limit on resident memory leaves out the pages of mapped files, which here are the libraries.
    files = status_bytes("RssFile")
    held = status_bytes("VmRSS") - files
    peak = status_bytes("VmPeak") if kind == "address" else status_bytes("VmHWM") - files
    assert result.solution.std().max() > 0
    return {
        "peak": peak / limit,
        "held": held / limit,
        "unknowns": result.history[-1].unknowns,
        "seconds": time.perf_counter() - start,
    }


def rows(limits: list[float]) -> Iterator[list[object]]:
    for name, kind, limit in itertools.product(PROBLEMS, KINDS, limits):
        command = [sys.executable, "-m", "bench.limits", "--run", name, kind, str(int(limit * 1e9))]
        run = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        shares = [f"{run[figure]:.2f}" for figure in ("peak", "held")]
        yield [name, kind, limit, *shares, f"{run['unknowns']:,}", f"{run['seconds']:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", type=float, nargs="+", default=[0.5, 1, 2], help="in GB")
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        name, kind, limit = arguments.run
        print(json.dumps(limited_run(name, kind, int(limit))))
        return
    header = ["Problem", "Limit", "GB", "Peak over limit", "Held after", "Unknowns", "Seconds"]
    print_table(header, rows(arguments.limits))


if __name__ == "__main__":
    main()

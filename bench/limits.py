"""Runs that cannot reach their tolerance, under limits on memory: python -m bench.limits [--limits 0.5 1 2]

Each run has a process of its own, and Linux reports its peak. The limit is on the address space, as `ulimit -v` sets
it, or on the resident memory, as in a container.
"""

import argparse
import itertools
import os
import resource
import warnings
from collections.abc import Iterator

import chaosfem as cf

from .measure import in_new_process, print_table, status_bytes

PROBLEMS = {
    "L-shape": (cf.gallery.l_shape, {}),
    "Darcy, order 2": (cf.gallery.darcy, {"order": 2}),
    "3D block": (cf.gallery.heat_block, {}),
}
KINDS = ("Address space", "Resident memory")


def _peak_over_limit(name: str, kind: str, limit: int) -> float:
    if kind == "Address space":
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    else:
        os.environ["CHAOSFEM_MEMORY"] = f"{limit / 1e6}MB"
    pose, options = PROBLEMS[name]
    with warnings.catch_warnings(record=True, action="always") as said:
        result = cf.adapt(pose(), rtol=1e-7, progress=False, **options)
    assert not result.converged and "memory" in str(said[-1].message), said[-1].message
    assert result.solution.std().max() > 0
    if kind == "Address space":
        return status_bytes("VmPeak") / limit
    # The limit on resident memory leaves out the pages of mapped files, which here are the libraries.
    return (status_bytes("VmHWM") - status_bytes("RssFile")) / limit


def _rows(limits: list[float]) -> Iterator[list[str]]:
    for name, kind in itertools.product(PROBLEMS, KINDS):
        peaks = [in_new_process(_peak_over_limit, name, kind, int(limit * 1e9)) for limit in limits]
        yield [name, kind, *(f"{peak:.2f}" for peak in peaks)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", type=float, nargs="+", default=[0.5, 1, 2], help="in GB")
    limits = parser.parse_args().limits
    print_table(["Problem", "Limit on", *(f"{limit:g} GB" for limit in limits)], _rows(limits))

"""One adaptive run of real size in a new process, of this installation or of another."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import chaosfem as cf

from .real_size import PROBLEMS


class Finished(NamedTuple):
    seconds: float
    """From the posed problem to the mean and the standard deviation."""
    gigabytes: float
    """The peak of the whole process until then, on Linux."""
    estimate: float
    mean: Any
    std: Any


def run_in(
    python: str, problem: str, *, keeps_mesh: bool = False, save: Path | None = None, **options: Any
) -> Finished:
    """`options` go to `adapt`."""
    environment = dict(os.environ)
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "finished.npz")
        job = json.dumps([problem, keeps_mesh, options, str(output), save and str(save)])
        command = [python, "-m", "bench.installation", job]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[1], env=environment)
        with np.load(output) as arrays:
            return Finished(*arrays["figures"].tolist(), arrays["mean"], arrays["std"])


def _run(name: str, keeps_mesh: bool, options: dict[str, Any], output: str, save: str | None) -> None:
    # Importing is no part of the time.
    import pyamg  # noqa: F401

    problem = PROBLEMS[name]()
    strategy = cf.Strategy(refinement="none") if keeps_mesh else cf.Strategy()
    start = time.perf_counter()
    result = cf.adapt(problem, strategy=strategy, max_dofs=10**12, progress=False, threads=2, **options)
    mean = result.solution.mean()
    std = result.solution.std()
    seconds = time.perf_counter() - start
    kilobytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    np.savez(output, figures=[seconds, int(kilobytes) * 1024 / 1e9, result.estimate.total], mean=mean, std=std)
    if save:
        result.solution.save(save)


if __name__ == "__main__":
    _run(*json.loads(sys.argv[1]))

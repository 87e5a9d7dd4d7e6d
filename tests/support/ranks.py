"""Runs a function on several MPI ranks of this machine, and brings back what each returns."""

import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
needs_mpi = pytest.mark.skipif(sys.platform == "win32" and MPIEXEC is None, reason="needs MS-MPI")
OPEN_MPI = {
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
"""So that Open MPI 5 places ranks as MPICH does: unbound, and any number on a host."""


def launched(ranks, *arguments, **environment):
    """Python with these arguments. A hang ends in a timeout."""
    assert MPIEXEC, "mpiexec was not found: install the extra `test`"
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "MPIEXEC_TIMEOUT": "280"} | environment
    environment = OPEN_MPI | environment
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)


def on_ranks(ranks, function, *arguments, shares_all=True):
    """Calls function(comm, *arguments). With `shares_all`, even the smallest meshes are shared."""
    with tempfile.TemporaryDirectory() as folder:
        call = function.__code__.co_filename, function.__name__, arguments, shares_all
        Path(folder, "call").write_bytes(pickle.dumps(call))
        done = launched(ranks, "-m", "mpi4py", "-m", "support.ranks", folder)
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def share_small_meshes():
    """Every rank still needs a batch of cells."""
    from chaosfem._fem import degrees
    from chaosfem._solvers import shared_cycle

    degrees._LEAST_SHARED_WORK = 0
    degrees._FEWEST_CELLS_PER_RANK = 8
    shared_cycle._FEWEST_ROWS_PER_RANK = 100


def _serve(folder):
    from mpi4py import MPI

    import chaosfem as cf

    file, name, arguments, shares_all = pickle.loads(Path(folder, "call").read_bytes())
    specification = importlib.util.spec_from_file_location("calling_test", file)
    module = sys.modules["calling_test"] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    warnings.simplefilter("error", cf.Warning)
    warnings.simplefilter("error", RuntimeWarning)
    if shares_all:
        share_small_meshes()
    result = getattr(module, name)(MPI.COMM_WORLD, *arguments)
    Path(folder, str(MPI.COMM_WORLD.rank)).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _serve(sys.argv[1])

"""Seeded examples for Hypothesis, and one thread for each worker of `pytest -n`."""

import os

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:
    # A BLAS reads its variable when NumPy is first imported.
    for library in ("OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_runtest_setup():
    """Lowers only the core's default. A call with `threads=`, or a new process, still gets several threads.

    OMP_NUM_THREADS would switch off the library's own limits on threads, which some tests are about.
    """
    from chaosfem._base.threads import share_processors

    if IS_WORKER:
        share_processors(1)

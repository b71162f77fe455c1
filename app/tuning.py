"""Settings of the whole process, for the commands that estimate and their local workers. The library sets none."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform

YOUNG_COLLECTIONS_TO_A_FULL = 100  # Python's 10 makes six while a run starts
GLIBC_TRIM_THRESHOLD, GLIBC_MMAP_THRESHOLD = -1, -3  # the numbers by which `mallopt` knows them
KEPT_BYTES, LARGEST_KEPT_BYTES = 128 * 2**20, 32 * 2**20


def tune_process() -> None:
    """Call before Arrow is imported."""
    # Arrow's own allocator takes fresh memory for each thread, which costs what a second thread gains.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # A full collection walks every object of the libraries, for 0.1 s. Do so rarely, and not on the way out.
    gc.set_threshold(*gc.get_threshold()[:2], YOUNG_COLLECTIONS_TO_A_FULL)
    atexit.register(gc.freeze)
    # Keep freed arrays for the next interval. Fresh pages from the system cost a long road up to a sixth of its time.
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(GLIBC_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(GLIBC_MMAP_THRESHOLD, LARGEST_KEPT_BYTES)


def dask_setup(_worker: object) -> None:
    """Dask calls this in a worker that preloads the module."""
    tune_process()

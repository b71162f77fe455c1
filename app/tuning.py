"""Settings of the whole process, for the commands that estimate and their local workers. The library sets none."""

from __future__ import annotations

import atexit
import gc
import os

YOUNG_COLLECTIONS_TO_A_FULL = 100  # Python's 10 makes six while a run starts


def tune_process() -> None:
    """Call before Arrow is imported."""
    # Arrow's own allocator takes fresh memory for each thread, which costs what a second thread gains.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # A full collection walks every object of the libraries, for 0.1 s. Do so rarely, and not on the way out.
    gc.set_threshold(*gc.get_threshold()[:2], YOUNG_COLLECTIONS_TO_A_FULL)
    atexit.register(gc.freeze)


def dask_setup(_worker: object) -> None:
    """Dask calls this in a worker that preloads the module."""
    tune_process()

"""Settings of the whole process, which the command makes and the Python API leaves alone."""

import atexit
import ctypes
import gc
import os
import sys

from lovcli.cores import allow_copies

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's <malloc.h>
_MEGABYTE = 2**20


def tune_process() -> None:
    """Call it before NumPy, Arrow and torch are imported."""
    # Torch and pandas make a million objects that never die. Collecting among them, again and again
    # while they load and once more at exit, would take a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Arrays here are small. A second thread within one operation gains under a tenth, and on a busy
    # machine the two wait for each other, which can take nine times as long.
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")
    # Importing Arrow would start jemalloc's background thread, and a process with a second thread
    # is not forked.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    allow_copies()
    # Otherwise each step of a simulation gives its arrays back, and faults them in again.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        mallopt(_M_TRIM_THRESHOLD, 256 * _MEGABYTE)

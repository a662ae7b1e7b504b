"""A case timed as a user would have it: first in a new process, and then again."""

import resource
import sys
import time

_REPEATED = 3.0  # seconds: a longer case runs only once


def timed(run):
    """The last result, and the figures. `again` is the better of two further runs."""
    times = []
    while not times or (len(times) < 3 and times[0] < _REPEATED):
        result = None  # so that the peak of memory is that of one run
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return result, {"seconds": times[0], "again": min(times[1:], default=None), "bytes": peak()}


def peak():
    """The most memory that this process has held, in bytes."""
    found = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return found if sys.platform == "darwin" else found * 1024

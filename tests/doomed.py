"""The `jaxmc` command, killed at a chosen point: `python -m tests.doomed POINT ARGUMENTS...`.

A point is a function, how many calls it may finish, and then death as the next begins; such as `os.fsync:3`.
With an empty point it lives. Its batches are small, so that a short book has several.
"""

import itertools
import os
import pkgutil
import signal
import sys

from jaxmc.book import programs
from jaxmc.cli import main

BATCH = 16


def doom(point):
    path, allowed = point.split(":")
    owner, name = path.rsplit(".", 1)
    owner, calls = pkgutil.resolve_name(owner), itertools.count()
    original = getattr(owner, name)

    def doomed(*arguments):
        if next(calls) == int(allowed):
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, doomed)


if __name__ == "__main__":
    programs._MOST_TRADES = BATCH
    if sys.argv[1]:
        doom(sys.argv[1])
    sys.exit(main(sys.argv[2:]))

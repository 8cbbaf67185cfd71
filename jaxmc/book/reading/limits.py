"""The largest book that is accepted. Each limit is tested before the work that it bounds.

A schedule counts at the size to which it is padded.
"""

from jaxmc.core import hardware
from jaxmc.finance.calendars import MAX_DATES as MAX_DATES
from jaxmc.finance.calendars import MAX_YEARS as MAX_YEARS

MAX_BYTES = 1 << 30
MAX_ROWS = 1_000_000
# Parquet can pack any number of equal values into a few bytes.
MAX_VALUES = 100 * MAX_ROWS
MAX_ASSETS = 500
MAX_QUANTITY = 1e18
# The smallest chunk of such paths takes a quarter of a gigabyte, on each core.
MAX_NORMALS = 1 << 18
# Each length of schedule is traced anew, so schedules are padded to a few.
_LEAST_PADDED, _LONG_SCHEDULE = 16, 256


def padded_size(dates: int) -> int:
    """A power of two; or for a long schedule, whose padding costs more than another program, three quarters of one."""
    size = max(hardware.power_of_two(dates), _LEAST_PADDED)
    return 3 * size // 4 if _LONG_SCHEDULE < dates <= 3 * size // 4 else size

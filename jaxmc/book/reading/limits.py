"""The largest book that is accepted. Each limit is tested before the work that it bounds."""

from jaxmc.finance.calendars import MAX_DATES as MAX_DATES
from jaxmc.finance.calendars import MAX_YEARS as MAX_YEARS

MAX_BYTES = 1 << 30
MAX_ROWS = 1_000_000
MAX_ASSETS = 500
MAX_QUANTITY = 1e18
# The smallest chunk of such paths takes a quarter of a gigabyte, on each core.
MAX_NORMALS = 1 << 18

"""The largest book that is accepted. Each limit is tested before the work that it bounds."""

MAX_BYTES = 1 << 30
MAX_ROWS = 1_000_000
MAX_ASSETS = 500
MAX_DATES = 10_000
MAX_YEARS = 200
MAX_QUANTITY = 1e18
# The smallest chunk of such paths takes a quarter of a gigabyte, on each core.
MAX_NORMALS = 1 << 18

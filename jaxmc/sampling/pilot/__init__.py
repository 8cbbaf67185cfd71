"""Short runs, kept in memory, that find where an integrand matters."""

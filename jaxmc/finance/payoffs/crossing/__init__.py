"""Whether a path has crossed a level: on a date, between dates, smoothed, or as a chance."""

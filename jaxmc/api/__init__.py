"""The entry points: each turns its arguments into a problem, and hands it to the driver."""

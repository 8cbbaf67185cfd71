"""The kinds of file that may hold a table."""

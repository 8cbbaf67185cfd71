"""A path to each thread of a GPU, which takes all its steps in one kernel."""

from jaxmc.core.threads.loop import scan_in_threads

__all__ = ["scan_in_threads"]

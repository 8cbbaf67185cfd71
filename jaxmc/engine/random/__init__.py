"""Counter-based normals: a draw depends on the key, the path's index and the coordinate, and on nothing else."""

from jaxmc.engine.random.labels import Label
from jaxmc.engine.random.stream import Stream, key_words

__all__ = ["Label", "Stream", "key_words"]

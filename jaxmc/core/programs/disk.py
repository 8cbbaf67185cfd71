"""Programs on disk, in the folder of JAX's compilation cache.

JAX finds a program by its lowered text, which takes a third of a first call to make. These are found by what they are
made from: our own source, the stage's name, and the structure and shapes of its arguments.
"""

import contextlib
import enum
import hashlib
import io
import os
import pickle
import platform
import stat
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jaxlib.version
import numpy as np

from jaxmc.core.programs.fingerprints import fingerprint

# Some thousands of stages. JAX's `jax_compilation_cache_max_size` sets another bound.
_MOST_BYTES = 1 << 30
# Listing a full folder takes as long as compiling a stage. So it is trimmed only after this share of it is written.
_TRIM_EVERY = 1 / 64
# JAX's settings with these words in their names change no program.
_IRRELEVANT = "cache", "_log", "device"
_DIGEST_BYTES = hashlib.sha256().digest_size
_SOURCES = sorted(map(str, Path(__file__).parents[2].rglob("*.py")))

_bytes_until_trim: dict[Path, float] = {}


def _source_stamps() -> list[tuple[int, int]] | None:
    try:
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, _SOURCES)]
    except OSError:
        return None


def _installation() -> tuple[str, ...]:
    """A home folder may be shared by machines with different instructions."""
    source, features = hashlib.sha256(), ""
    for path in _SOURCES:
        source.update(Path(path).read_bytes())
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.version.__version__, equinox.__version__, np.__version__
    return source.hexdigest(), *versions, platform.python_version(), platform.machine(), features


# Taken on import, since the files may change while this process goes on running the code that it has read.
_STAMPS, _INSTALLATION = _source_stamps(), _installation()


def is_private(status: os.stat_result) -> bool:
    """Whether nobody else can write to that file or folder. Loading a program runs its code."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


class CacheFile(NamedTuple):
    """A checksum and a pickle. That refers to any of `jaxprs`, which cannot be pickled, by its position."""

    path: Path
    jaxprs: Sequence[Any] = ()

    def read(self) -> Any:
        """None if it is missing, damaged or not the user's own. The caller then writes it anew."""
        try:
            with self.path.open("rb") as file:
                digest, content = file.read(_DIGEST_BYTES), file.read()
                if not is_private(os.fstat(file.fileno())) or digest != self._digest(content):
                    return None
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)
        unpickler: Any = type("Unpickler", (pickle.Unpickler,), {"persistent_load": self.jaxprs.__getitem__})
        return unpickler(io.BytesIO(content)).load()

    def write(self, value: Any) -> None:
        """A cache that cannot be written costs only time."""
        places = {id(jaxpr): place for place, jaxpr in enumerate(self.jaxprs)}
        pickler: Any = type("Pickler", (pickle.Pickler,), {"persistent_id": lambda _, part: places.get(id(part))})
        draft, buffer = self.path.with_name(f".{uuid.uuid4().hex}"), io.BytesIO()
        with contextlib.suppress(OSError, pickle.PicklingError, TypeError, AttributeError):
            pickler(buffer).dump(value)
            _evict(self.path.parent, len(content := buffer.getvalue()))
            try:
                draft.touch(0o600)
                draft.write_bytes(self._digest(content) + content)
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)

    def _digest(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()


class JaxEntries:
    """Stands in for JAX's own cache, which grows for ever and never replaces an entry that it cannot read."""

    _path = "jaxmc's folder"

    def get(self, key: str) -> bytes | None:
        return (folder := _folder()) and CacheFile(folder / key).read()

    def put(self, key: str, value: bytes) -> None:
        if folder := _folder():
            CacheFile(folder / key).write(value)


def _evict(folder: Path, size: int) -> None:
    """For so many more bytes, by deleting the files that were used longest ago."""
    given = jax.config.values["jax_compilation_cache_max_size"]
    most = _MOST_BYTES if given < 0 else given
    if (left := _bytes_until_trim.get(folder, 0) - size) < 0:
        left, files = _TRIM_EVERY * most, []
        for file in os.scandir(folder):
            with contextlib.suppress(OSError):  # Another process may be trimming too.
                files.append((file.stat().st_mtime_ns, file.stat().st_size, file.path))
        total = size + left
        for _, own, path in sorted(files, reverse=True):
            if (total := total + own) > most:
                with contextlib.suppress(OSError):
                    os.remove(path)
    _bytes_until_trim[folder] = left


def entry(key: Any) -> CacheFile | None:
    """None if there is no folder, or if the program may depend on code whose changes would go unseen.

    That is a user's code in the key, or ours once its files have changed, since a module may have been reloaded.
    """
    if (folder := _folder()) is None or _source_stamps() != _STAMPS:
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if not any(word in name for word in _IRRELEVANT) and isinstance(value, str | int | float | enum.Enum | None)
    }
    jaxprs: list[Any] = []
    digest, foreign = fingerprint((_INSTALLATION, os.environ.get("XLA_FLAGS"), sorted(settings.items()), key), jaxprs)
    return None if foreign else CacheFile(folder / digest, jaxprs)


def private_folder(place: str) -> Path:
    """That of the programs, inside `place`. Either is made if it is missing.

    Raises:
        OSError: if that fails, or if others can write to one.
    """
    for folder in Path(place), Path(place, "stages"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(folder.stat()):
            raise PermissionError(
                f"The disk cache needs a folder that only you own and can write to, since its programs are run as you; "
                f"got {folder}. Choose another, or run `chmod go-w` on it"
            )
    return Path(place, "stages")


def _folder() -> Path | None:
    place, is_on = (getattr(jax.config, name) for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"))
    if not place or not is_on or "://" in place:
        return None
    try:
        return private_folder(place)
    except OSError as error:
        warnings.warn(f"jaxmc keeps no programs on disk. {error}", stacklevel=1)
        return None

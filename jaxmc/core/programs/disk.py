"""Programs on disk, in the folder of JAX's compilation cache.

JAX finds a program by its lowered text, which takes a third of a first call to make. These are found by what they are
made from: our own source, the stage's name, and the structure and shapes of its arguments.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import stat
import uuid
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jaxlib.version

from jaxmc.core.programs.fingerprints import fingerprint

MOST_BYTES = 1 << 30
"""Beyond this, the programs that were used longest ago are deleted."""
_DIGEST_BYTES = 32


def _installation() -> tuple[str, ...]:
    """A home folder may be shared by machines with different instructions."""
    source, features = hashlib.sha256(), ""
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.version.__version__, equinox.__version__, platform.python_version()
    return source.hexdigest(), *versions, platform.machine(), features


# Taken on import, since the files may change while this process goes on running the code that it has read.
_INSTALLATION = _installation()


def is_private(folder: Path) -> bool:
    """Whether nobody else can write to it. Loading a program runs its code."""
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


class CacheFile(NamedTuple):
    path: Path

    def read(self) -> Any:
        """None if it is missing or damaged."""
        with contextlib.suppress(OSError):
            digest, content = (data := self.path.read_bytes())[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
            if digest == hashlib.sha256(self.path.name.encode() + content).digest():
                with contextlib.suppress(OSError):
                    self.path.touch()
                return pickle.loads(content)
        return None

    def write(self, value: Any) -> None:
        """A cache that cannot be written costs only time."""
        draft = self.path.with_name(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError, pickle.PicklingError, TypeError):
            try:
                content = pickle.dumps(value)
                draft.write_bytes(hashlib.sha256(self.path.name.encode() + content).digest() + content)
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)
            _trim(self.path.parent)


def _trim(folder: Path) -> None:
    files, total = [(file.stat(), file.path) for file in os.scandir(folder)], 0
    for status, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            os.remove(path)


def entry(key: Any) -> CacheFile | None:
    """None if there is no folder, or if the key holds code that is not ours, whose changes would go unseen."""
    if (folder := _folder()) is None:
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if "cache" not in name and "log" not in name and isinstance(value, str | int | float | None)
    }
    digest, foreign = fingerprint((_INSTALLATION, os.environ.get("XLA_FLAGS"), sorted(settings.items()), key))
    return None if foreign else CacheFile(folder / digest)


def _folder() -> Path | None:
    place, is_on = (getattr(jax.config, name) for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"))
    if not place or not is_on or "://" in place:
        return None
    folder = Path(place, "stages")
    try:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(folder.parent):
            folder.mkdir(mode=0o700, exist_ok=True)
            if is_private(folder):
                return folder
    except OSError:
        return None
    warnings.warn(f"jaxmc keeps no programs in {place}, since others can write to it", stacklevel=1)
    return None

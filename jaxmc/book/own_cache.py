"""A disk cache for the processes after the first. JAX lets only that one write, and it never meets their programs."""

import contextlib
import hashlib
import pickle
import platform
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxmc.core.jax_internals import serialize_executable


def folder() -> Path | None:
    """Where this process must keep its own programs, if it must."""
    place, is_on = (getattr(jax.config, name) for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"))
    return Path(place, "processes") if jax.process_index() and place and is_on and "://" not in place else None


def compiled(lowered: jax.stages.Lowered, devices: list[Any], place: Path) -> Callable[..., Any]:
    """The program from disk if it is there, and otherwise compiled and written."""
    target = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    name = hashlib.sha256(repr((jax.__version__, platform.machine(), target, lowered.as_text())).encode()).hexdigest()
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError, jax.errors.JaxRuntimeError):
        return serialize_executable.deserialize_and_load(
            (place / name).read_bytes(), lowered.in_tree, lowered.out_tree, execution_devices=devices
        )
    program, draft = lowered.compile(), place / f".{uuid.uuid4().hex}.tmp"
    with contextlib.suppress(OSError, ValueError):  # A cache that cannot be written costs only time.
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(serialize_executable.serialize(program)[0])
        draft.replace(place / name)
    return program

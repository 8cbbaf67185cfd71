"""Compiled programs, kept in memory and on disk.

JAX finds a program on disk by its lowered text, which takes most of a second to make, and lets only the first process
write. These are found by what they were made from: our own source, the function's name and the arguments' shapes.
"""

import collections
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jaxmc.core import hardware
from jaxmc.core.jax_internals import compiled_afresh, is_x64_enabled, load_lapack, serialize_executable

_MOST_IN_MEMORY = 64
# A large program takes a tenth of the process's mappings, and some hundreds of megabytes. So past this share of them
# the older ones go, but never so many that those which are `MOST_IN_USE` together would have to be compiled again.
_MAPPINGS_SHARE, MOST_IN_USE = 0.35, 4
_DAMAGED = OSError, EOFError, ValueError, TypeError, pickle.UnpicklingError, jax.errors.JaxRuntimeError
_recent: collections.OrderedDict[Any, "_Slot"] = collections.OrderedDict()
_lock = threading.Lock()


class _Slot:
    """Threads that need a program together wait for the first to fill its slot."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


def kept(
    function: Callable[..., Any],
    name: Any = None,
    *,
    devices: Sequence[Any] = (),
    optimisation: int | None = None,
    is_portable: bool = True,
) -> Callable[..., Any]:
    """`jax.jit` of a function of ours, for callers that bring a thread per core.

    Args:
        name: all that the function closes over, in a form whose `repr` is the same in every process.
        devices: those that it runs on, unless it is the default one.
        optimisation: a lower level than usual, for a program that will run only briefly.
        is_portable: false if it calls a user's code, whose changes would go unseen. It is then not kept on disk.
    """

    def run(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), np.result_type(leaf).name) for leaf in leaves)
        own = tuple(devices) or (_default_device(),)
        key = name or function.__qualname__, tree, shapes, optimisation, is_x64_enabled(), hardware.platform(), own

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(tree, leaves))

        options = functools.partial(hardware.compiler_options, one_core=True, optimisation=optimisation)
        with (slot := _slot(key)).lock:
            if slot.program is None and is_portable and (folder := _folder()):
                path = folder / _file_name(key, own)
                slot.program = _through_disk(path, own, lambda: compiled_afresh(flat, options(), *leaves))
            elif slot.program is None:
                slot.program = jax.jit(flat, compiler_options=options()).lower(*leaves).compile()
        return slot.program(*leaves)

    return run


def _default_device() -> Any:
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def _slot(key: Any) -> _Slot:
    with _lock:
        if key not in _recent:
            while len(_recent) >= _MOST_IN_MEMORY or (
                len(_recent) > MOST_IN_USE and hardware.has_used_mappings(_MAPPINGS_SHARE)
            ):
                _recent.popitem(last=False)
            _recent[key] = _Slot()
        _recent.move_to_end(key)
        return _recent[key]


def _folder() -> Path | None:
    place, is_on = (getattr(jax.config, name) for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"))
    return Path(place, "books") if place and is_on and "://" not in place else None


def _file_name(key: Any, devices: Sequence[Any]) -> str:
    target = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if "cache" not in name and isinstance(value, str | int | float | None)
    }
    facts = _installation(), os.environ.get("XLA_FLAGS"), sorted(settings.items()), target, key[:-1]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _installation() -> tuple[str, ...]:
    """A home folder may be shared by machines with different instructions."""
    source, features = hashlib.sha256(), ""
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.version.__version__, platform.python_version()
    return source.hexdigest(), *versions, platform.machine(), features


def _through_disk(path: Path, devices: Sequence[Any], compiled: Callable[[], Any]) -> Any:
    with contextlib.suppress(*_DAMAGED):
        digest, content = (data := path.read_bytes())[:32], data[32:]
        if digest == hashlib.sha256(content).digest():
            load_lapack()
            return serialize_executable.deserialize_and_load(*pickle.loads(content), execution_devices=list(devices))
    program, draft = compiled(), path.with_name(f".{uuid.uuid4().hex}.tmp")
    with contextlib.suppress(*_DAMAGED):  # A cache that cannot be written costs only time.
        content = pickle.dumps(serialize_executable.serialize(program))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program

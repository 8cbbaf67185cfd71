"""The programs that this process holds. The least recently used make way for new ones, so memory stays bounded."""

import collections
import threading
from collections.abc import Callable, Hashable
from pathlib import Path

import jax

from jaxmc.core.programs.executables import Executable

# A stage takes a few megabytes, and a call uses about ten.
_MOST_PROGRAMS = 256
# Linux limits a process's mappings of memory. Each CPU kernel takes three, and past the limit XLA crashes.
_MAPPINGS_SHARE = 0.5
# This many programs are kept however many mappings they take, or a long call would keep compiling its own again.
_IN_USE = 32


class _Slot:
    """Threads that need a program together wait for the first to fill its slot."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Executable | None = None


_slots: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()
_lock = threading.Lock()


def program(key: Hashable, make: Callable[[], Executable]) -> Executable:
    with _lock:
        if (slot := _slots.get(key)) is None:
            _evict()
            slot = _slots[key] = _Slot()
        _slots.move_to_end(key)
    with slot.lock:
        if slot.program is None:
            slot.program = make()
        return slot.program


def size() -> int:
    return len(_slots)


def clear() -> None:
    with _lock:
        _slots.clear()


def _evict() -> None:
    kept = _MOST_PROGRAMS - 1
    if has_used_mappings(_MAPPINGS_SHARE):
        # JAX's own caches hold what was compiled under an eager `vmap` or `grad`.
        jax.clear_caches()
        kept = max(len(_slots) // 2, _IN_USE)
    while len(_slots) > kept:
        _slots.popitem(last=False)


def has_used_mappings(share: float) -> bool:
    try:
        used, limit = (
            Path("/proc/self/maps").read_bytes().count(b"\n"),
            int(Path("/proc/sys/vm/max_map_count").read_text()),
        )
    except (OSError, ValueError):
        return False
    return used > share * limit

"""The devices that price a book, and the little that their processes tell each other."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.core import hardware
from jaxmc.core.checks import refuse, require_instance
from jaxmc.core.jax_internals import multihost_utils

# Messages are padded to powers of two from this many bytes, since each size compiles anew.
_LEAST_MESSAGE = 1 << 12
_MOST_GATHERED = 1 << 26


class _Workers(ThreadPoolExecutor):
    """A thread for each of `devices`."""

    def __init__(self, devices: list[Any]) -> None:
        self._own, seats = threading.local(), iter(devices)
        super().__init__(len(devices), "jaxmc-book", lambda: setattr(self._own, "device", next(seats)))

    def submit(self, work: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # pyright: ignore[reportIncompatibleMethodOverride]
        def on_own_device() -> Any:
            with jax.default_device(self._own.device):
                return work(*arguments)

        return super().submit(hardware.as_caller(on_own_device))

    def __exit__(self, *_: object) -> None:
        self.shutdown(cancel_futures=True)


class Cluster(NamedTuple):
    process: int
    processes: int
    devices: list[jax.Device]  # pyright: ignore[reportInvalidTypeForm]
    """This process's own, or none for the default device."""

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Cluster":
        if mesh is None:
            return cls(0, 1, [])
        require_instance("mesh", mesh, Mesh, "a jax.sharding.Mesh")
        owners = {device.process_index for device in mesh.devices.flat}
        if owners == {jax.process_index()}:
            return cls(0, 1, mesh.local_devices)
        if len(owners) != jax.process_count():
            refuse("mesh", "on the devices of this process alone, or of every process", mesh)
        return cls(jax.process_index(), len(owners), mesh.local_devices)

    @property
    def leads(self) -> bool:
        """Whether this process writes the journal and the output."""
        return self.process == 0

    def as_default(self) -> contextlib.AbstractContextManager[None]:
        """Run and lay out programs on this process's devices."""
        return jax.default_device(self.devices[0]) if self.devices else contextlib.nullcontext()

    def workers(self) -> ThreadPoolExecutor:
        """Threads that each work on one of this process's devices, under the caller's settings.

        There is a thread for each core. A CPU's devices share its cores, so the first serves them all. An accelerator
        has at least two, of which one prepares the next batch.
        """
        hardware.reuse_freed_memory()
        devices = self.devices or [jax.default_device.value]
        cores = hardware.cpu_cores()
        return _Workers(devices[:1] * cores if hardware.on_cpu() else devices * max(cores // len(devices), 2))

    def gathered(self, message: bytes) -> list[bytes]:
        """Every process's message."""
        if self.processes == 1:
            return [message]
        with _loss_named():
            sizes = multihost_utils.process_allgather(np.uint32(len(message)))
            rows = multihost_utils.process_allgather(_words(message, int(sizes.max())))
        return [row.tobytes()[:size] for row, size in zip(rows, sizes, strict=True)]

    def broadcast(self, message: bytes) -> bytes:
        """The leader's message.

        `broadcast_one_to_all` would send less, but on CPUs it hangs unless every process has the same call stack.
        """
        size, piece = int(self.gathered(b"%d" % len(message))[0]), _MOST_GATHERED // self.processes
        return b"".join(self.gathered(message[start : start + piece])[0] for start in range(0, size, piece))


def _words(message: bytes, size: int) -> np.ndarray:
    return np.frombuffer(message.ljust(max(hardware.power_of_two(size), _LEAST_MESSAGE), b"\0"), np.uint32)


@contextlib.contextmanager
def _loss_named() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either for a broken connection.
        raise ConnectionError(f"another process has stopped or cannot be reached ({error})") from error

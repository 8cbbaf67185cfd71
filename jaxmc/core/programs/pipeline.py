"""A chain of stages, recorded once and then run on chunk after chunk with next to no work in Python."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxmc.core import hardware
from jaxmc.core.programs.executables import Executable
from jaxmc.core.tracing import fetched

# For up to this many calls, it is faster to pass the constants from the host than to put them on the device.
_FEW_CALLS = 2


class Pending:
    """An array that a pipeline will compute. It can only be passed to further stages."""

    __slots__ = "call", "dtype", "index", "shape"

    def __init__(self, like: Any, call: "_Call | None" = None, index: int = 0) -> None:
        self.shape, self.dtype, self.call, self.index = like.shape, like.dtype, call, index

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]


class _Call(NamedTuple):
    program: Executable
    operands: Sequence[Any]


def deferred(program: Executable, operands: Sequence[Any]) -> Any:
    """The result of a call that is recorded and not made. Meanwhile the program goes on compiling."""
    call = _Call(program, operands)
    return jax.tree.unflatten(program.structure, [Pending(like, call, i) for i, like in enumerate(program.shapes)])


class Pipeline:
    """`function`, for about so many `calls` on arguments shaped like the `examples`.

    It is called once, on `Pending` arrays. So whatever it works out from other values is worked out only once, and all
    its stages compile side by side.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, calls: int = 1) -> None:
        inputs = jax.tree.map(Pending, examples)
        results, self._structure = jax.tree.flatten(function(*inputs))
        self._values: list[Any] = [None] * len(jax.tree.leaves(inputs))
        self._slots = {id(pending): slot for slot, pending in enumerate(jax.tree.leaves(inputs))}
        self._steps: list[tuple[Executable, list[int], int]] = []
        self.shapes = jax.tree.unflatten(self._structure, results)
        self._results = [self._slot(result) for result in results]
        last_uses = {
            slot: number
            for number, (program, slots, first) in enumerate(self._steps)
            for slot in (*slots, *range(first, first + len(program.shapes)))
        }
        self._spent: list[list[int]] = [[] for _ in self._steps]
        for slot in last_uses.keys() - set(self._results):
            self._spent[last_uses[slot]].append(slot)
        self._turn = _turns_on(device := hardware.pipeline_device())
        if calls > _FEW_CALLS:
            constants = [slot for slot in last_uses if self._values[slot] is not None]
            for slot, array in zip(
                constants, jax.device_put([self._values[slot] for slot in constants], device), strict=True
            ):
                self._values[slot] = array

    def _slot(self, value: Any) -> int:
        """A call is scheduled only when its result is needed, so that noise is drawn just before it is used."""
        call = value.call if isinstance(value, Pending) else None
        source = value if call is None else call
        if id(source) not in self._slots:
            if call is not None:
                slots = [self._slot(operand) for operand in call.operands]
                self._steps.append((call.program, slots, len(self._values)))
            self._slots[id(source)] = len(self._values)
            self._values += [value] if call is None else [None] * len(call.program.shapes)
        return self._slots[id(source)] + (0 if call is None else value.index)

    def __call__(self, *arguments: Any) -> Any:
        """The result, in NumPy's arrays."""
        return fetched(self.launch(*arguments))

    def launch(self, *arguments: Any) -> Any:
        """The result, on the device. An accelerator works it out while the host goes on."""
        inputs = jax.tree.leaves(arguments)
        values = inputs + self._values[len(inputs) :]
        with jax.disable_jit(False), self._turn:
            for (program, slots, first), spent in zip(self._steps, self._spent, strict=True):
                values[first : first + len(program.shapes)] = program(*[values[slot] for slot in slots])
                for slot in spent:
                    values[slot] = None
        return jax.tree.unflatten(self._structure, [values[slot] for slot in self._results])


@functools.cache
def _turns_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """However many threads there are, an accelerator holds the noise of only two."""
    return contextlib.nullcontext() if device.platform == "cpu" else threading.Semaphore(2)

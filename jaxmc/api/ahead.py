"""Compiling an eager call's runs on a spare core, while the call builds its integrand and learns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.api.multilevel import build, levels_up_to, regridded
from jaxmc.core import hardware
from jaxmc.core.integrand import Problem
from jaxmc.core.numerics import working_dtype
from jaxmc.core.tracing import is_traced, to_host
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream
from jaxmc.engine.runner import Runner
from jaxmc.sampling.base import Learner, Proposal

_REMEMBERED = 1 << 10
_started: set[Any] = set()


def compile_ahead(problem: Problem, method: Learner, runner: Runner) -> None:
    """The main run, if a pilot comes before it, and then the first correction."""
    if not runner.has_spare_core or is_traced((problem, method)):
        return
    leaves, structure = jax.tree.flatten((problem, method))
    signature = structure, tuple(map(np.shape, leaves)), runner.chunk, working_dtype(), hardware.platform()
    if signature in _started:
        return
    if len(_started) >= _REMEMBERED:
        _started.clear()
    _started.add(signature)

    # Only the shapes matter, and those are known before `build` has compiled.
    integrand = jax.tree.map(_stand_in, build.eval_shape(problem, 0))
    with np.errstate(all="ignore"):
        proposal = to_host(method).placeholder(integrand)
    if proposal is None:
        return
    main = Summarise(integrand, proposal, Stream(np.zeros(2, np.uint32)), runner.chunk)  # pyright: ignore[reportArgumentType]
    if not isinstance(method, Proposal):
        runner.compile(lambda: main)
    if (ladder := problem.ladder) is not None:
        runner.compile(lambda: regridded(main, levels_up_to(problem, ladder.top), main.stream))


def _stand_in(leaf: jax.ShapeDtypeStruct) -> Any:
    """A user's function may hold a random key, which NumPy cannot."""
    return (np.ones if isinstance(leaf.dtype, np.dtype) else jnp.zeros)(leaf.shape, leaf.dtype)

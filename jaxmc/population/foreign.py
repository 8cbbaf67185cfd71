"""Anything with `sample` and `log_prob` as a distribution, and a pytree of such things as their product."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmc.core.checks import refuse
from jaxmc.core.numerics import working_dtype
from jaxmc.population.tracing import Fixed

_DISTRIBUTION = "a distribution with `sample` and `log_prob` methods, such as jaxmc.Normal(0, 1), or a pytree of them"


class _Methods(eqx.Module):
    """Stands for a distribution that is not a pytree, so that it can pass through `jax.jit`."""

    sample: Fixed
    log_prob: Fixed
    support: Fixed | None


def is_distribution(node: Any) -> bool:
    return all(callable(getattr(node, name, None)) for name in ("sample", "log_prob")) and not isinstance(node, type)


def factors(distribution: Any) -> list[Any]:
    return jax.tree.leaves(distribution, is_leaf=is_distribution)


def as_distribution(name: str, value: Any) -> Any:
    def as_pytree(factor: Any) -> Any:
        if not jax.tree_util.all_leaves([factor]):
            return factor
        support = _support(factor)
        return _Methods(Fixed(factor.sample), Fixed(factor.log_prob), support and Fixed(support))

    if not factors(value) or not all(map(is_distribution, factors(value))):
        refuse(name, _DISTRIBUTION, value)
    return jax.tree.map(as_pytree, value, is_leaf=is_distribution)


def sample(distribution: Any, key: Array) -> Any:
    parts, structure = jax.tree.flatten(distribution, is_leaf=is_distribution)
    keys = [key] if len(parts) == 1 else jax.random.split(key, len(parts))
    return jax.tree.unflatten(structure, [_draw(part.sample, key) for part, key in zip(parts, keys, strict=True)])


def log_prob(distribution: Any, value: Any) -> Float[Array, ""]:
    return functools.reduce(
        jnp.add, jax.tree.leaves(jax.tree.map(_score, distribution, value, is_leaf=is_distribution))
    )


def _draw(method: Callable[..., Any], key: Array) -> Any:
    """One draw. Distrax takes its key as `seed=`; NumPyro takes it first, and then a shape."""
    parameters = inspect.signature(method.function if isinstance(method, Fixed) else method).parameters
    if "seed" in parameters:
        return method(seed=key, **({"sample_shape": ()} if "sample_shape" in parameters else {}))
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return method(key, ()) if len(required) > 1 else method(key)


def _score(factor: Any, value: Any) -> Float[Array, ""]:
    """A batch of distributions is one distribution, with independent coordinates."""
    density = jnp.sum(jnp.asarray(factor.log_prob(value), working_dtype()))
    # Unless told to validate, NumPyro extends a density's formula beyond its support, where other kernels draw.
    support = _support(factor)
    return density if support is None else jnp.where(jnp.all(support(value)), density, -jnp.inf)


def _support(factor: Any) -> Any:
    """NumPyro's test of membership. SciPy's `support()` is a method of the same name that takes no value."""
    support = getattr(factor, "support", None)
    return support if callable(support) and not inspect.ismethod(support) else None

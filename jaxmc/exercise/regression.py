"""How an exercise rule is to be learned."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.core import hardware
from jaxmc.core.checks import as_count, refuse, require_instance
from jaxmc.core.errors import ArgumentError
from jaxmc.core.functions import UserFunction
from jaxmc.exercise.approximator import Approximator
from jaxmc.exercise.custom import Linear, Neural

LEAST_PATHS, _MOST_PATHS = 1 << 10, 1 << 24
_LEARNING_RATE = 1e-2


class Regression(eqx.Module):
    """Learn the value of holding on from features or a network of your own. Pass it as a contract's `policy`.

    The state x of a path holds the spots and then the model's factors: Heston's variance, an `SDE`'s `factors`, or
    every number in a `CustomModel`'s state.

    Args:
        features: maps a time and x to a vector. Alone, they are the terms of a linear regression, with a constant.
        network: an Equinox module that maps x, or the features if there are any, to one number. Its inputs come in
            standard deviations from their means. Each date gets a trained copy.
        optimizer: from Optax. The default is Adam at a falling rate.
        steps: of the optimizer, for each date.
        paths: to learn from, rounded up to a power of two. By default the engine chooses.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> powers = mc.Regression(lambda t, x: (x[0] / 40) ** jnp.arange(1.0, 6.0))
        >>> put = mc.Bermudan(mc.European(40.0, 1.0, "put"), 4, policy=powers)
        >>> result = mc.price(mc.BlackScholes(36.0, 0.2, 0.06), put, key=jax.random.key(0))
        >>> f"{result.bounds.lower.value:.2f}"
        '4.36'
    """

    features: UserFunction | None
    network: UserFunction | None
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)

    def __init__(
        self,
        features: Callable[[Array, Array], ArrayLike] | None = None,
        *,
        network: Callable[[Array], ArrayLike] | None = None,
        optimizer: optax.GradientTransformation | None = None,
        steps: int = 256,
        paths: int | None = None,
    ) -> None:
        self.features = None if features is None else UserFunction("features", features)
        self.network = None if network is None else UserFunction("network", network)
        if optimizer is not None:
            require_instance(
                "optimizer", optimizer, optax.GradientTransformation, "one from Optax, such as optax.adam(1e-3)"
            )
            if network is None:
                raise ArgumentError("optimizer", "needs a `network` to train")
        self.optimizer, self.steps = optimizer, as_count("steps", steps, 1, 1 << 20)
        self.paths = (
            None if paths is None else hardware.power_of_two(as_count("paths", paths, LEAST_PATHS, _MOST_PATHS))
        )

    @property
    def kind(self) -> str:
        return "network" if self.network is not None else "radial" if self.features is None else "features"

    def approximator(self, variables: int) -> Approximator | None:
        """For a state of so many numbers; or None if the features are the engine's to choose."""
        features = None if self.features is None else self.features.trace((), (variables,))
        if features is not None and (len(features.shape) != 1 or not features.shape[0]):
            refuse("features", "a function that returns a vector", features.shape)
        if self.network is None:
            return None if features is None else Linear(features)
        inputs = variables if features is None else features.shape[0]
        try:
            network = self.network.trace((inputs,))
        except TypeError as error:
            source = "the spots and the model's factors" if features is None else "the `features`"
            raise ArgumentError("network", f"must take a vector of {inputs}: {source}", str(error)) from None
        if network.shape not in ((), (1,)):
            refuse("network", "a function that returns one number", network.shape)
        own = range(len(network.arrays) - len(self.network.parameters), len(network.arrays))
        if not (trained := tuple(i for i in own if jnp.issubdtype(network.arrays[i].dtype, jnp.floating))):
            raise ArgumentError("network", "must hold arrays to train, as an Equinox module does", "it has none")
        return Neural(features, network, trained, self.optimizer or _adam(self.steps), self.steps)


@functools.cache
def _adam(steps: int) -> Any:
    """The same object each time, so that nothing compiles again."""
    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))

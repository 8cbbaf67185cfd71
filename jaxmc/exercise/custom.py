"""Approximators from a user's features or network."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxmc.core.checks import replaced
from jaxmc.core.functions import Program
from jaxmc.core.numerics import mix
from jaxmc.exercise.approximator import Approximator, Fit, Sample
from jaxmc.exercise.least_squares import Scores, least_squares
from jaxmc.exercise.situation import Situation
from jaxmc.finance.payoffs.european import European

# The rule needs no value out of the money, but its hedge and its upper bound need a rough one.
_OUT_OF_THE_MONEY = 0.1
_BATCH = 1 << 9
# The first network starts from nothing, and is trained so many times over. Each other starts from the next date's.
_FIRST_ROUNDS = 8


class Linear(Approximator):
    """A constant, and a multiple of each feature."""

    features: Program

    def fit(self, option: European, sample: Sample, later: Fit | None) -> Fit:
        terms = _features(self.features, sample.situation)
        constant, slopes = least_squares(terms, sample.targets, _weights(option, sample))
        return {"constant": constant, "slopes": slopes}

    def value(self, fit: Fit, option: European, situation: Situation) -> Float[Array, " paths"]:
        return fit["constant"] + mix(fit["slopes"], _features(self.features, situation))

    def cost(self, option: European, situation: Situation) -> float:
        return self.features.shape[0] / 4


class Neural(Approximator):
    """A copy of the network for each date, on the standard scores of the features.

    As in Becker, Cheridito and Jentzen, "Pricing and hedging American-style options with deep learning".

    Attributes:
        trained: the places of the network's own floats among the program's arrays.
    """

    features: Program | None
    network: Program
    trained: tuple[int, ...] = eqx.field(static=True)
    optimizer: optax.GradientTransformation = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def fit(self, option: European, sample: Sample, later: Fit | None) -> Fit:
        features, weights = _features(self.features, sample.situation), _weights(option, sample)
        scores = Scores.of(features)
        inputs, wanted = scores(features), Scores.of(sample.targets[None])(sample.targets[None])[0]
        parameters = self._initial if later is None else {name: later[name] for name in self._initial}
        if later is not None:
            rounds = jnp.where(later["slopes"].any(), 1, _FIRST_ROUNDS)
            parameters = lax.fori_loop(0, rounds, lambda _, own: self._train(own, inputs, wanted, weights), parameters)
        # Least squares puts the output in money, and takes out what the last noisy step left in its mean and slopes.
        constant, slopes = least_squares(self._terms(parameters, inputs), sample.targets, weights)
        return parameters | scores._asdict() | {"constant": constant, "slopes": slopes}

    def value(self, fit: Fit, option: European, situation: Situation) -> Float[Array, " paths"]:
        inputs = Scores(fit["means"], fit["units"])(_features(self.features, situation))
        return fit["constant"] + mix(fit["slopes"], self._terms(fit, inputs))

    def cost(self, option: European, situation: Situation) -> float:
        return sum(array.size for array in self._initial.values()) / 32

    def blank(self, option: European, situation: Situation) -> Fit:
        return super().blank(option, situation) | self._initial

    @property
    def _initial(self) -> Fit:
        return {f"parameter_{place}": self.network.arrays[place] for place in self.trained}

    def _output(self, parameters: Fit, inputs: Float[Array, "inputs paths"]) -> Float[Array, " paths"]:
        arrays = [parameters.get(f"parameter_{i}", own).astype(own.dtype) for i, own in enumerate(self.network.arrays)]
        return jax.vmap(replaced(self.network, arrays=arrays), 1)(inputs).ravel()

    def _terms(self, parameters: Fit, inputs: Float[Array, "inputs paths"]) -> Float[Array, "terms paths"]:
        return jnp.concatenate([self._output(parameters, inputs)[None], inputs])

    def _train(self, parameters: Fit, inputs: Array, wanted: Array, weights: Array) -> Fit:
        def loss(parameters: Fit, first: Array) -> Array:
            batch = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=_BATCH, axis=-1)
            return (batch(weights) * (self._output(parameters, batch(inputs)) - batch(wanted)) ** 2).mean()

        def step(carry: tuple[Any, Any], first: Array) -> tuple[Any, None]:
            parameters, state = carry
            gradients = jax.grad(loss)(parameters, first)
            with jax.numpy_dtype_promotion("standard"):  # Optax raises floats to the power of its count.
                updates, state = self.optimizer.update(gradients, state, parameters)
            return (optax.apply_updates(parameters, updates), state), None

        firsts = jnp.arange(self.steps, dtype=np.int32) % (len(wanted) // _BATCH) * _BATCH
        return lax.scan(step, (parameters, self.optimizer.init(parameters)), firsts)[0][0]


def _features(function: Program | None, situation: Situation) -> Float[Array, "features paths"]:
    if function is None:
        return situation.state
    return jax.vmap(function, (None, 1), 1)(situation.time, situation.state)


def _weights(option: European, sample: Sample) -> Float[Array, " paths"]:
    return jnp.where(sample.situation.reward(option) > 0, 1, _OUT_OF_THE_MONEY).astype(sample.targets.dtype)

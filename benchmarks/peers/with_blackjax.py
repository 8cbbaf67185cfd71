"""BlackJAX's NUTS, as the reference for a posterior's means, and its adaptive tempered SMC, as a peer of `pmc`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from jax import lax

LogDensity = Callable[[Any], Any]
_BATCHES = 100
_MOST_STAGES = 200


class PosteriorMoments(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray


def nuts(log_density: LogDensity, dim: int, key: Any, draws: int = 50_000) -> PosteriorMoments:
    """One chain with a dense mass matrix. The standard error comes from the means of its batches."""

    @jax.jit
    def chain(key: Any) -> Any:
        for_warmup, for_draws = jax.random.split(key)
        warmup = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
        (start, parameters), _ = warmup.run(for_warmup, jnp.zeros(dim), num_steps=1000)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = blackjax.nuts(log_density, **parameters).step(key, state)
            return state, state.position

        return lax.scan(step, start, jax.random.split(for_draws, draws))[1]

    positions = np.asarray(chain(key), float)
    batches = positions.reshape(_BATCHES, -1, dim).mean(axis=1)
    return PosteriorMoments(positions.mean(0), batches.std(0, ddof=1) / np.sqrt(_BATCHES), positions.var(0))


def tempered_smc(
    log_prior: LogDensity, log_likelihood: LogDensity, dim: int, prior_scale: float, particles: int = 2000
) -> Callable[[Any], tuple[Any, Any, Any]]:
    """One compiled function from a key to the posterior mean, the log evidence, and whether the temperature reached 1.

    Each stage halves the effective sample size, and then makes 3 HMC moves of 3 leapfrog steps. Their inverse mass
    matrix is the particles' covariance, so a move of about a quarter turn nearly gives an independent draw.
    """

    def stage(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, log_evidence, stages, key = carry
        key, for_stage = jax.random.split(key)
        covariance = jnp.cov(state.particles.T, aweights=state.weights)
        parameters = {"step_size": 0.5, "inverse_mass_matrix": covariance, "num_integration_steps": 3}
        kernel = blackjax.hmc.build_kernel(), blackjax.hmc.init, extend_params(parameters)
        smc = blackjax.adaptive_tempered_smc(
            log_prior, log_likelihood, *kernel, resampling.systematic, target_ess=0.5, num_mcmc_steps=3
        )
        state, info = smc.step(for_stage, state)
        return state, log_evidence + info.log_likelihood_increment, stages + 1, key

    @jax.jit
    def run(key: Any) -> tuple[Any, Any, Any]:
        key, for_prior = jax.random.split(key)
        start = blackjax.adaptive_tempered_smc.init(prior_scale * jax.random.normal(for_prior, (particles, dim)))
        state, log_evidence, _, _ = lax.while_loop(
            lambda carry: (carry[0].tempering_param < 1) & (carry[2] < _MOST_STAGES), stage, (start, 0.0, 0, key)
        )
        return state.weights @ state.particles, log_evidence, state.tempering_param >= 1

    return run

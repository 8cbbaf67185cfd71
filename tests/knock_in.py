"""The down-and-in digital of Glasserman, "Monte Carlo Methods in Financial Engineering", table 4.4, per unit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxmc as mc

MODEL = mc.BlackScholes(95.0, 0.15, 0.05)
PAYOFF = mc.Barrier(mc.Digital(96.0, 0.25), 85.0, "down", "in", dates=50)
HAND_MADE_GAIN = 477


class Steering(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, spots, hit):
        hit = jnp.where(spots[0] <= 85, 1.0, hit)
        return 5 * self.network(jnp.stack([8 * t - 1, 20 * jnp.log(spots[0] / 90), 2 * hit - 1])), hit


def untrained(key):
    return mc.Drift(Steering(eqx.nn.MLP(3, "scalar", 16, 2, jax.nn.tanh, key=key)), memory=0.0)


def exact_value():
    """By the midpoint rule on cells whose edges hold the barrier and the strike."""
    deviation, drift, width = 0.15 * 0.005**0.5, (0.05 - 0.15**2 / 2) * 0.005, np.log(96 / 85) / 400
    places = np.log(85) + width * (np.arange(-500, 1100) + 0.5)

    def step_from(starts):
        return norm.pdf(places[None], starts[:, None] + drift, deviation) * width

    step, paid = step_from(places), (places > np.log(96)) * np.exp(-0.0125)
    waiting = 0 * paid
    for _ in range(49):
        paid, waiting = step @ paid, step @ np.where(places < np.log(85), paid, waiting)
    return (step_from(np.log([95.0])) @ np.where(places < np.log(85), paid, waiting)).item()


def gain(variance, value):
    """Over crude sampling's exact variance."""
    return value * (np.exp(-0.0125) - value) / float(variance)

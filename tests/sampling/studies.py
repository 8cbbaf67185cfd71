"""Studies over many keys by eager calls, which share their programs with every other test."""

import warnings

import jax
import numpy as np

import jaxmc as mc
from jaxmc.core.checks import replaced
from tests.support import KEY


def on_each_key(run, count):
    """`run` on `count` keys, as one batched result without what was learned."""
    with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
        results = [replaced(run(key), proposal=None, history=None) for key in jax.random.split(KEY, count)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)

"""The result of `pmc`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from jaxmc.core.results.estimate import Result, precision_of, standard_errors, with_error
from jaxmc.core.results.history import History
from jaxmc.population.kernels import AbstractKernel

_MOST_SHOWN = 10


class PopulationHistory(History):
    """The history of `pmc`. Under tempering, each row describes the tempered target of its iteration.

    Attributes:
        temperature: the power β of the target at each iteration, which rises to 1. None without tempering.
    """

    temperature: Float[Array, " iterations"] | None = None


class Population(Result):
    """An expectation under a target, the target's integral, and particles that follow it.

    Attributes:
        value: the mean of `h` under the target, cumulated over the iterations. It is shaped like a value of `h`.
        stderr: its standard error, entry by entry.
        log_normaliser: the logarithm of the integral of exp(log_target), cumulated likewise.
        log_normaliser_stderr: its standard error, which is the relative error of the integral.
        history: each iteration's mixture weights, estimate, variance, diagnostics and temperature.
        particles: the last iteration's, along the first axis of each leaf.
        log_weights: the logarithms of their importance weights, which sum to 1.
        resampled: as many particles of equal weight, resampled from those.
        kernels: the kernels after the last update, adapted where that was asked for. Tempering adds one.
        kernel_weights: their weights after that update. Pass both back to `pmc` to carry on.
        samples: particles × iterations.

    Example:
        >>> import jax, jaxmc as mc
        >>> walks, start = [mc.RandomWalk(0.5), mc.RandomWalk(2.0)], mc.Normal(0.0, 2.0)
        >>> result = mc.pmc(
        ...     jax.scipy.stats.norm.logpdf, walks, key=jax.random.key(0), initial=start, particles=10**5, iterations=4
        ... )
        >>> f"{abs(result.value):.1f} {result.resampled.std():.1f}"
        '0.0 1.0'
    """

    value: PyTree[Float[Array, "..."]]
    stderr: PyTree[Float[Array, "..."]]
    log_normaliser: Float[Array, ""]
    log_normaliser_stderr: Float[Array, ""]
    history: PopulationHistory
    particles: PyTree[Array]
    log_weights: Float[Array, " particles"]
    resampled: PyTree[Array]
    kernels: tuple[AbstractKernel, ...]
    kernel_weights: Float[Array, " kernels"]
    samples: int = eqx.field(static=True)
    _status: Int32[Array, ""]

    @property
    def variance(self) -> PyTree[Float[Array, "..."]]:
        """`samples * stderr**2`: the variance per particle."""
        with precision_of(self.log_normaliser):
            return jax.tree.map(lambda stderr: stderr * float(self.samples) * stderr, self.stderr)

    @property
    def effective_samples(self) -> Float[Array, ""]:
        """(Σω)² / Σω² over the weights of `particles`."""
        return self._last(self.history.effective_samples)

    @property
    def perplexity(self) -> Float[Array, ""]:
        """The perplexity of those weights over their number: 1 if the proposal is the target."""
        return self._last(self.history.perplexity)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval (low, high) that covers each entry's true value with probability `level`."""
        with precision_of(self.log_normaliser):
            reach = jax.tree.map(lambda stderr: standard_errors(level) * stderr, self.stderr)
            return jax.tree.map(jnp.subtract, self.value, reach), jax.tree.map(jnp.add, self.value, reach)

    def _last(self, column: Any) -> Float[Array, ""]:
        with precision_of(self.log_normaliser):
            return column[..., -1]

    def __repr__(self) -> str:
        if not self._is_single:
            return f"Population(value={self.value!r}, stderr={self.stderr!r}, status={self._status!r})"
        entries = (f"{label}  {entry}".lstrip() for label, entry in self._entries())
        return "\n".join([*entries, *(f"  {label:<16}{fact}" for label, fact in self._summary())])

    def _facts(self) -> list[tuple[str, str]]:
        return [*((f"value {label}".rstrip(), entry) for label, entry in self._entries()), *self._summary()]

    def _summary(self) -> list[tuple[str, str]]:
        iterations, particles = len(self.history.weights), len(self.log_weights)
        return [
            ("log normaliser", with_error(self.log_normaliser, self.log_normaliser_stderr)),
            ("samples", f"{iterations:,} × {particles:,} in {self.log_normaliser.dtype}"),
            ("last iteration", f"{self.effective_samples:,.0f} effective samples, perplexity {self.perplexity:.3g}"),
            *self._tempering(),
            ("kernel weights", " ".join(f"{weight:.3f}" for weight in self.kernel_weights.tolist())),
            ("status", self._verdict),
        ]

    def _tempering(self) -> list[tuple[str, str]]:
        if self.history.temperature is None:
            return []
        temperatures = self.history.temperature.tolist()
        if 1 in temperatures:
            return [("temperature", f"1 from iteration {temperatures.index(1) + 1}")]
        return [("temperature", f"only {temperatures[-1]:.7g}")]

    def _entries(self) -> list[tuple[str, str]]:
        """The first entries of `value`, each with its place in the pytree."""
        entries, leaves = [], jax.tree.leaves_with_path(jax.device_get(self.value))
        errors = jax.tree.leaves(jax.device_get(self.stderr))
        for (path, values), stderrs in zip(leaves, errors, strict=True):
            for index, _ in zip(np.ndindex(values.shape), range(_MOST_SHOWN), strict=False):
                label = jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(index)) if index else "")
                entries.append((label, with_error(values[index], stderrs[index])))
        hidden = sum(stderrs.size for stderrs in errors) - _MOST_SHOWN
        return entries if hidden <= 0 else [*entries[:_MOST_SHOWN], ("", f"and {hidden:,} more")]

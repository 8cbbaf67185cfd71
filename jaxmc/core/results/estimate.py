"""The result of `price` and `expectation`."""

import abc
import functools
import math
import numbers
import statistics
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxmc.core.checks import refuse
from jaxmc.core.count import Count
from jaxmc.core.jax_internals import enable_x64
from jaxmc.core.results.markup import table
from jaxmc.core.results.status import Status
from jaxmc.core.tracing import is_traced

_MOST_SHOWN, _MOST_ROWS = 4, 12
_FISHER = ((79, 776, 1482, -1920, -945), 92160), ((3, 19, 17, -15), 384), ((5, 16, 3), 96), ((1, 1), 4), ((1,), 1)


class Diagnostics(eqx.Module):
    """Evidence on the quality of a sample y₁ … yₙ of weighted payoffs.

    Attributes:
        effective_samples: (Σ|y|)² / Σy², the number of equal contributions that the sample is worth.
        tail_index: the shape of a generalised Pareto fit to the largest |y|. From 0.5 up the variance is
            infinite; a bounded payoff gives 0 or less.
        gain: the estimated variance of crude sampling over this estimate's, at equal numbers of paths.
    """

    effective_samples: Float[Array, ""]
    tail_index: Float[Array, ""]
    gain: Float[Array, ""]


class Figure(eqx.Module):
    """A number, or an array of them, with its standard error."""

    value: Float[Array, "..."]
    stderr: Float[Array, "..."]

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value) or self.value.ndim > 1:
            return f"Figure(value={self.value!r}, stderr={self.stderr!r})"
        pairs = zip(np.ravel(self.value).tolist(), np.ravel(self.stderr).tolist(), strict=True)
        shown = [with_error(value, stderr) for value, stderr in pairs]
        if len(shown) > _MOST_SHOWN:
            shown[_MOST_SHOWN - 2 : -1] = ["…"]
        return f"[{', '.join(shown)}]" if self.value.ndim else shown[0]


class Bounds(NamedTuple):
    """Estimates of two numbers between which the price of early exercise lies."""

    lower: Figure
    upper: Figure


class Result(eqx.Module):
    """A result with a status."""

    _status: eqx.AbstractVar[Int32[Array, ""]]

    @property
    def status(self) -> Any:
        """A `Status`, or an array of its codes in a batch or while traced."""
        return self._status if is_traced(self._status) or self._status.ndim else Status(int(self._status))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self._status == int(Status.OK)

    @property
    def _verdict(self) -> str:
        return f"{self.status}" + ("" if self.ok else f": {self.status.message}")

    @property
    def _is_single(self) -> bool:
        """Whether this is one result with known numbers, and not a batch, a tracer or a tree of other leaves."""
        return not is_traced(self) and eqx.is_array(self._status) and not self._status.ndim

    @abc.abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """The labelled lines that a single result shows."""

    def _repr_html_(self) -> str | None:
        return table(self._facts()) if self._is_single else None


class Estimate(Result):
    """A value, and how far it can be trusted.

    For a strip of strikes, a list of payoffs or the expectation of an array, `value`, `stderr`, `status`, `ok`,
    `bias` and the diagnostics have an entry for each, and `covariance` says how their errors move together.

    Attributes:
        value: the estimate. It and the bounds carry derivatives in the model's and the payoff's numbers.
        stderr: its standard error: sampling, rounding, and unless `steps` was given, the bias of the time steps.
            With early exercise it is widened, so that the 95% interval is that of both bounds together.
            It and `variance` carry derivatives in the proposal's numbers, and in the payoff's if the method learns
            nothing.
        bias: with `bias=True`, this value less its limit for short steps, with an error of its own.
        diagnostics: effective sample size, tail index and gain.
        history: the iterations of a method that has any, or None.
        proposal: what was learned. Pass it back as `method=` to skip the pilot.
        bounds: with early exercise, the `lower` and the `upper` bound. The value lies midway between them.
        policy: with early exercise, the learned rule. Pass it back as the contract's `policy`.

    Example:
        >>> import jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0)
        >>> result = mc.price(model, payoff, key=jax.random.key(0), method=mc.Sobol())
        >>> [f"{end:.2f}" for end in result.interval(0.99)], bool(result.ok)
        (['10.45', '10.45'], True)
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    diagnostics: Diagnostics
    history: Any
    proposal: Any
    _samples: Count
    _evaluations: Count
    _status: Int32[Array, ""]
    _freedom: Float[Array, ""]
    bias: Figure | None = None
    bounds: Bounds | None = None
    policy: Any = None
    _fixed_steps: int | None = eqx.field(static=True, default=None)
    _correlation: Float[Array, "entries entries"] | None = None
    _outputs: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def samples(self) -> Any:
        """The number of paths in the estimate: an exact integer, or a float while traced."""
        return self._samples.to_number()

    @property
    def evaluations(self) -> Any:
        """The number of payoff evaluations, pilots included."""
        return self._evaluations.to_number()

    @property
    def variance(self) -> Float[Array, ""]:
        """`samples * stderr**2`: the variance per path, which is the figure that the papers print."""
        with precision_of(self.stderr):
            return self.stderr * self._samples.to_float()[..., *(None for _ in self._outputs)] * self.stderr

    @property
    def covariance(self) -> Float[Array, "..."]:
        """Of the errors in `value`: a matrix for a vector, whose diagonal is `stderr**2`.

        The correlations are those of the sampling errors. With Sobol points they come from 32 replicates.
        """
        with precision_of(self.stderr):
            if self._correlation is None:
                return self.stderr**2
            stderr = self.stderr.reshape(self._correlation.shape[:-1])
            # An infinite error would turn a correlation of 0 into NaN.
            products = jnp.where(self._correlation == 0, 0, stderr[..., None] * stderr[..., None, :])
            return (products * self._correlation).reshape(*self.stderr.shape, *self._outputs)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The confidence interval (low, high) that covers the true value with probability `level`."""
        with precision_of(self.stderr):
            errors = student_errors(level, self._freedom)
            half_width = errors * self.stderr
            if self.bounds is not None:
                # The gap between the bounds is no random error, and is the same at every level.
                half_gap = (self.bounds.upper.value - self.bounds.lower.value) / 2
                half_width = half_width + half_gap * (1 - errors / student_errors(0.95, self._freedom))
            return self.value - half_width, self.value + half_width

    def _step_facts(self) -> list[tuple[str, str]]:
        return (
            [] if self._fixed_steps is None else [("steps", f"{self._fixed_steps:,}; the error leaves out their bias")]
        )

    def _facts(self) -> list[tuple[str, str]]:
        low, high = (rounded(float(end), float(self.stderr)) for end in self.interval())
        gain = float(f"{float(self.diagnostics.gain):.3g}")
        return [
            ("value", with_error(self.value, self.stderr)),
            ("95% interval", f"[{low}, {high}]"),
            *([] if self.bounds is None else [("bounds", f"{self.bounds.lower!r} and {self.bounds.upper!r}")]),
            *self._step_facts(),
            *([] if self.bias is None else [("time-step bias", repr(self.bias))]),
            ("samples", f"{self.samples:,} in {self.value.dtype}"),
            ("variance saved", f"{gain:,.9g}× (estimated)"),
            ("status", self._verdict),
        ]

    @property
    def _is_table(self) -> bool:
        """Whether this is one result with several entries, and known numbers."""
        return not is_traced(self) and eqx.is_array(self._status) and self._status.shape == self._outputs != ()

    def _entries(self) -> list[tuple[str, str, str]]:
        """The place, the figure and the status of each entry, or of the first and last few."""
        values, stderrs, codes = (np.asarray(field) for field in (self.value, self.stderr, self._status))
        places, half = list(np.ndindex(self._outputs)), _MOST_ROWS // 2
        rows = [
            (str(list(place)), with_error(values[place], stderrs[place]), str(Status(codes[place])))
            for place in (places if len(places) <= _MOST_ROWS else places[:half] + places[-half:])
        ]
        return rows if len(places) <= _MOST_ROWS else [*rows[:half], ("…", "", ""), *rows[half:]]

    @property
    def _caption(self) -> str:
        ok = np.asarray(self._status) == Status.OK
        return f"{ok.sum():,} of {ok.size:,} entries ok, from {self.samples:,} samples in {self.value.dtype}"

    def _repr_html_(self) -> str | None:
        if not self._is_table:
            return super()._repr_html_()
        return table(self._entries(), ("entry", "value", "status"), "<><", self._caption)

    def __repr__(self) -> str:
        if self._is_table:
            rows = self._entries()
            first, second = (max(len(row[column]) for row in rows) for column in range(2))
            lines = (f"  {place:<{first}}  {figure:>{second}}  {status}".rstrip() for place, figure, status in rows)
            return "\n".join([self._caption, *lines])
        if not self._is_single:
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, status={self._status!r})"
        (_, value), *facts = self._facts()
        return "\n".join([value, *(f"  {label:<16}{fact}" for label, fact in facts)])


def precision_of(field: Array) -> AbstractContextManager[Any]:
    """A result may outlive the `jax.enable_x64` block that made it."""
    return enable_x64(field.dtype.itemsize == 8)


def standard_errors(level: float) -> float:
    """The half-width of a normal confidence interval, in standard errors."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        refuse("level", "a number strictly between 0 and 1", level)
    return -statistics.NormalDist().inv_cdf((1 - float(level)) / 2)


def student_errors(level: float, freedom: Array) -> Array:
    """The same for Student's t, by Fisher's expansion in 1 / freedom.

    At the 31 degrees that replicates give, it is right to 1e-6 at a level of 0.99, and to 1e-3 at 1 − 10⁻⁹.
    """
    z, inverse = standard_errors(level), 1 / freedom
    terms = (z * np.polyval(coefficients, z * z) / divisor for coefficients, divisor in _FISHER)
    return functools.reduce(lambda total, term: total * inverse + float(term), terms, 0.0)  # pyright: ignore


def with_error(value: Any, stderr: Any) -> str:
    return " ± ".join(rounded(float(figure), float(stderr)) for figure in (value, stderr))


def rounded(number: float, error: float) -> str:
    """`number`, down to the second significant digit of `error`."""
    if not (math.isfinite(number) and 0 < error < math.inf):
        return f"{number:.7g}"
    last_digit = math.floor(math.log10(error)) - 1
    if -9 <= last_digit <= 6 or number == 0:
        return f"{round(number, -last_digit):.{max(-last_digit, 0)}f}"
    return f"{number:.{max(math.floor(math.log10(abs(number))) - last_digit, 0)}e}"

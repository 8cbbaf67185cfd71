"""What can be wrong with an estimate, and the remedy for each."""

import enum
import inspect
import warnings


class EstimateWarning(UserWarning):
    """Warns that an eager call returned an estimate whose `ok` is false.

    Example:
        >>> import warnings, jax, jaxmc as mc
        >>> model, payoff = mc.BlackScholes(100.0, 0.2, 0.05), mc.Digital(1000.0, 1.0)
        >>> with warnings.catch_warnings(action="ignore", category=mc.EstimateWarning):
        ...     print(mc.price(model, payoff, key=jax.random.key(0), samples=10**5, method=mc.Crude()).status)
        no_hits
    """


class Status(enum.IntEnum):
    """How far an estimate can be trusted. In a batch or under `jit`, a status is an array of these codes.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Status(3))
        no_hits
        >>> mc.Status.OK.message
        'The error bar can be trusted.'
    """

    OK = 0
    INVALID_INPUT = 1
    NON_FINITE = 2
    NO_HITS = 3
    HEAVY_TAIL = 4
    FEW_HITS = 5
    TOLERANCE_NOT_MET = 6
    PRECISION_LIMIT = 7
    DIVERGED = 8
    MISSED_REGION = 9
    STEP_BIAS = 10
    DUALITY_GAP = 11
    WRONG_WEIGHTS = 12
    NOT_CONVERGED = 13
    UNDETERMINED = 14
    REGRESSION_BIAS = 15

    @property
    def message(self) -> str:
        """The cause and its remedy."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


def warn_of(status: Status, where: str = "") -> None:
    warn_caller(f"{status}{where}: {status.message}", EstimateWarning)


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line from which jaxmc was called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__package__")).partition(".")[0] == "jaxmc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_REACH = (
    "Raise `samples`, use Auto with a larger `pilot`, or pass a Shift towards the event; in pmc, use more `particles`, "
    "add a kernel that reaches it, or pass `tempering=True` if the target is far narrower than the start."
)
LOST_TAIL = (
    "If your function takes `ndtr`, `norm.cdf` or `erf` of a normal, the result rounds to 1 far in the upper tail: "
    "draw the law by jaxmc.from_normal instead."
)
_MESSAGES = {
    Status.OK: "The error bar can be trusted.",
    Status.INVALID_INPUT: "An input is out of range. Call again with throw=True to learn which.",
    Status.NON_FINITE: (
        "The payoff, a density or a derivative was NaN or infinite on some draw. If the price is finite and a Greek is "
        "not, look for a root or a power of 0, whose slope is infinite, and floor it: jnp.maximum(x, 1e-12) ** p. "
        "Otherwise look for an overflow, the logarithm or root of a negative number, or a local volatility that is "
        "negative or NaN. " + LOST_TAIL
    ),
    Status.NO_HITS: "Every draw gave 0, so nothing is known about the error. " + _REACH + " " + LOST_TAIL,
    Status.HEAVY_TAIL: (
        "A few draws carry the variance, which may be infinite, so the error bar may be far too small. "
        "Raise `samples`, or try another method or a smaller shift; for a long-dated call, price the put and use "
        "parity; in pmc, use more `particles`, or kernels with heavier tails, or pass `tempering=True` if the target "
        "is far narrower than the start."
    ),
    Status.FEW_HITS: "Too few draws contribute for the error bar to hold. " + _REACH,
    Status.TOLERANCE_NOT_MET: (
        "The cap on paths came before the tolerance. Raise `samples`, or loosen it; near 0, use `atol`, not `rtol`."
    ),
    Status.PRECISION_LIMIT: (
        "The rounding error of the floating-point type exceeds the tolerance, or is a large part of the value. Loosen "
        "the tolerance; or on a CPU or a GPU, use float64 through jax.config.update('jax_enable_x64', True). A TPU has "
        "no float64. " + LOST_TAIL
    ),
    Status.DIVERGED: (
        "The adaptation did not settle, so the value may be far off. Lower `gain` or leave it out; or raise `radius`, "
        "if the best parameter lies outside the ball. In pmc, the temperature must reach 1 before the last iteration: "
        "raise `iterations`, or if `history.temperature` has stalled, use more `particles` or adaptive kernels."
    ),
    Status.MISSED_REGION: (
        "The pilot saw a region that matters and that the run never reached, so the value may be far off. "
        "Use Auto with a larger `pilot`, Mixture with more components, or Crude; in pmc, use more `particles` "
        "and several kernels with adapt=True, or start a kernel at each mode and leave out `tempering`."
    ),
    Status.STEP_BIAS: (
        "The time steps are too long: their bias does not fall as it should, or exceeds the tolerance. Outside jit and "
        "vmap, finer grids are tried first. Look for a coefficient that jumps or is very steep, or choose `steps`."
    ),
    Status.DUALITY_GAP: (
        "The bounds on early exercise lie too far apart for the tolerance, though the interval holds. Outside jit and "
        "vmap, richer rules are tried first. Loosen the tolerance, or pass a Regression with features of your own."
    ),
    Status.WRONG_WEIGHTS: (
        "The weights of the CustomMethod do not average 1, or do not fit its points, so the value is off. A weight is "
        "the standard normal density at the point over the method's own: look for a missing Jacobian or constant."
    ),
    Status.NOT_CONVERGED: (
        "The calibration did not settle at a best fit. Start nearer to one, fit fewer fields, or raise `iterations` or "
        "`samples`."
    ),
    Status.UNDETERMINED: (
        "The prices do not fix every field: other values fit them as well, to within the simulation's error. Add "
        "contracts that depend on it, such as other maturities; fit fewer fields; start elsewhere; or raise `samples`."
    ),
    Status.REGRESSION_BIAS: (
        "The regression for a trade's future value is too far off for the error bar to be sure of covering that. Raise "
        "`samples`, or ask for fewer times. A contract that remembers much of its path fits better as a Script."
    ),
}

"""`adaptive_expectation`: the mean of a family H(θ, X), at the θ of least variance."""

from collections.abc import Iterator

import equinox as eqx
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxmc.api.driver import estimate
from jaxmc.api.settings import Settings
from jaxmc.core.checks import Check, refuse, require_instance
from jaxmc.core.problem import Problem
from jaxmc.core.results.estimate import Estimate
from jaxmc.sampling.base import Method
from jaxmc.sampling.families.base import AnyFamily, AtParameter, BoundFamily, OnFamily
from jaxmc.sampling.methods.adis import ADIS, Approximating

_DEFAULT_METHOD = ADIS()


def adaptive_expectation(
    family: AnyFamily,
    *,
    key: Array,
    samples: int | None = None,
    method: Method = _DEFAULT_METHOD,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
    chunk_size: int | None = None,
) -> Estimate:
    """Estimate the mean of H(θ, X), which is the same for every θ, while moving θ to the least variance.

    Args:
        family: a `Family`, `Esscher` or `ControlVariates`.
        method: `ADIS` or `NADIS`, without `basis` or `gradient`; or the `proposal` of an earlier result.

    The other arguments are those of `price`. The result's `proposal.parameter` is the last θ.

    Example:
        >>> import jax, jaxmc as mc
        >>> beyond_20 = mc.Esscher(lambda x: x > 20, mc.Exponential(1.0))
        >>> f"{mc.adaptive_expectation(beyond_20, key=jax.random.key(0)).value:.1e}"
        '2.1e-09'
    """
    require_instance("family", family, AnyFamily, "a jaxmc.Family, Esscher or ControlVariates")
    problem = _Adaptation(family)
    if isinstance(method, Approximating) and (method.basis, method.gradient) == ("constant", "u2"):
        method = OnFamily(method, problem.bound.parameters)
    elif not isinstance(method, AtParameter):
        refuse("method", "ADIS or NADIS without `basis` or `gradient`, or a family's earlier proposal", method)
    return estimate(problem, method, key, Settings(samples, rtol, atol, mesh, progress, throw, chunk_size))


class _Adaptation(Problem):
    family: AnyFamily
    bound: BoundFamily
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, family: AnyFamily) -> None:
        self.family, self.bound = family, family.bind()
        self.shape = self.bound.shape

    def checks(self) -> Iterator[Check]:
        return self.family.checks()

    def obstacle_to_derivatives(self, orders: tuple[tuple[int, ...], ...]) -> str:
        return "a family's draws may jump. Take a central difference instead, with the same key on both sides."

    def integrand(self, level: int = 0) -> BoundFamily:
        return self.bound

"""The nested time grids from which a price is extrapolated to continuous time."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Ladder:
    """Level 0 is the grid on which the method samples. Level n + 1 cuts every step of level n into `ratio` equal parts.

    Three levels in a row are simulated on the same Brownian paths. If the bias is c × dt^order, the finest two give
    the limit by Richardson's rule, and the third shows whether the bias is of that form.

    Attributes:
        top: the finest of the three: 0 where two coarser grids can hold all the dates, and otherwise 2 or more.
        is_smooth: false if a coefficient may jump between grid points, which leaves a bias that no level shows.
        can_rise: whether levels above `top` may be added.
        is_shared: whether the levels are those of shared paths. Each value on level 0 then has Richardson's correction
            already. And dates lie inside steps, so how far the levels' paths differ says little of the bias.
        follows_paths: false if the scheme matches only the moments of a step. Its paths then say as little.
    """

    ratio: int
    order: int
    top: int
    is_smooth: bool = True
    can_rise: bool = True
    is_shared: bool = False
    follows_paths: bool = True

    @property
    def weight(self) -> float:
        """Richardson's: the limit is the finest value, plus this times the change that its level made."""
        return 1 / (self.ratio**self.order - 1)

    @property
    def cost(self) -> float:
        """The steps of a path on the three levels, over those on level 0."""
        return sum(float(self.ratio) ** (self.top - below) for below in range(3))

    def raised(self, levels: int) -> "Ladder":
        return dataclasses.replace(self, top=self.top + levels)

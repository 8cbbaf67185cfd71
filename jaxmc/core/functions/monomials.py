"""Reading an array as a power of another, to see the jump in u / |u| or u / √(u²), which compare no number."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

_KEEPING = {"neg", "convert_element_type"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}


class Monomial(NamedTuple):
    """c u^power or c |u|^power, for a c that does not depend on the noise.

    Attributes:
        base: stands for u. A traced function repeats an expression each time that it is written, so it names u by
            how it was computed. A literal number stands for itself.
        is_odd: whether it changes sign with u.
    """

    base: Hashable = None
    power: float = 1
    is_odd: bool = True

    @property
    def is_sign(self) -> bool:
        return self.power == 0 and self.is_odd

    def raised(self, exponent: float) -> "Monomial":
        if self.is_odd and exponent % 1:  # Defined only where u is positive.
            return Monomial(hash((self, exponent)))
        return Monomial(self.base, self.power * exponent, self.is_odd and exponent % 2 == 1)


def monomial_of(equation: Any, operands: Sequence[Monomial], are_random: Sequence[bool]) -> Monomial:
    """Of the result of a primitive."""
    name = equation.primitive.name
    if name in _KEEPING:
        return operands[0]
    if name == "abs":
        return operands[0]._replace(is_odd=False)
    if name in _POWERS or name == "integer_pow":
        return operands[0].raised(_POWERS.get(name) or equation.params["y"])
    if name == "pow" and isinstance(operands[1].base, float) and operands[1] == Monomial(operands[1].base):
        return operands[0].raised(operands[1].base)
    if name in ("mul", "div"):
        first, second = operands[0], operands[1].raised(-1 if name == "div" else 1)
        if are_random[0] != are_random[1]:
            return first if are_random[0] else second
        if first.base == second.base and are_random[0]:
            return Monomial(first.base, first.power + second.power, first.is_odd != second.is_odd)
    # Other parameters, such as the body of a loop, are dear to print.
    parameters = (str(value) if isinstance(value, int | tuple) else id(value) for value in equation.params.values())
    return Monomial(hash((name, *parameters, *operands)))

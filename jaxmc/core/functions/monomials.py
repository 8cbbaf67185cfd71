"""Reading an array as a product of powers of others, to see the jump in u / |u|, which compares no number."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

_POWERS = {"neg": 1, "convert_element_type": 1, "sqrt": 0.5, "rsqrt": -0.5, "square": 2}


class Power(NamedTuple):
    """|u|^exponent, times the sign of u if it is odd."""

    exponent: float
    is_odd: bool


Factors = Mapping[Hashable, Power]


class Monomial(NamedTuple):
    """An array, as a number times some factors.

    Attributes:
        name: says how it was computed, since a traced function repeats an expression each time that it is written.
            A literal number is its own name.
        factors: by the name of each u.
    """

    name: Hashable
    factors: Factors

    @classmethod
    def opaque(cls, name: Hashable) -> "Monomial":
        return cls(name, {name: Power(1, True)})

    @classmethod
    def of(cls, equation: Any, operands: Sequence["Monomial"]) -> "Monomial":
        """The result of a primitive."""
        # Other parameters, such as the body of a loop, are dear to print.
        parameters = (str(value) if isinstance(value, int | tuple) else id(value) for value in equation.params.values())
        # A float as text, since Python gives -1.0 and -2.0 the same hash.
        names = (repr(each.name) if isinstance(each.name, float) else each.name for each in operands)
        name, factors = hash((equation.primitive.name, *parameters, *names)), _factors(equation, operands)
        return cls.opaque(name) if factors is None else cls(name, factors)

    @property
    def has_bare_sign(self) -> bool:
        return Power(0, True) in self.factors.values()


def _factors(equation: Any, operands: Sequence[Monomial]) -> Factors | None:
    operation = equation.primitive.name
    if operation == "abs":
        return {name: power._replace(is_odd=False) for name, power in operands[0].factors.items()}
    if operation in _POWERS or operation == "integer_pow":
        return _raised(operands[0].factors, _POWERS.get(operation) or equation.params["y"])
    if operation == "pow" and isinstance(operands[1].name, float):
        return _raised(operands[0].factors, operands[1].name)
    if operation not in ("mul", "div"):
        return None
    product, sign = dict(operands[0].factors), -1 if operation == "div" else 1
    for name, (exponent, is_odd) in operands[1].factors.items():
        before = product.get(name, Power(0, False))
        product[name] = Power(before.exponent + sign * exponent, before.is_odd != is_odd)
    return product


def _raised(factors: Factors, exponent: float) -> Factors | None:
    if exponent % 1 and any(power.is_odd for power in factors.values()):
        return None  # The root is defined on one side of 0 alone.
    return {name: Power(own * exponent, is_odd and exponent % 2 == 1) for name, (own, is_odd) in factors.items()}

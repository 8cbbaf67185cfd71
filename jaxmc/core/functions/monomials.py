"""Reading an array as a product of powers of others, to see the jump in u / |u|, which compares no number."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

_POWERS = {"neg": 1, "convert_element_type": 1, "sqrt": 0.5, "rsqrt": -0.5, "square": 2}
# These pass through 0 as their argument does, which is all that matters of a factor: sin(u) / |u| jumps too.
_POWERS |= dict.fromkeys(("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf", "expm1", "log1p"), 1)


class Power(NamedTuple):
    """|u|^exponent on one side of u = 0, and `across` times that on the other: −1 for u, 1 for |u|, 0 for max(u, 0)."""

    exponent: float
    across: int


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
        return cls(name, {name: Power(1, -1)})

    @classmethod
    def of(cls, operation: str, parameters: Mapping[str, Any], operands: Sequence["Monomial"]) -> "Monomial":
        """The result of a primitive, or of a function of JAX's."""
        if operation == "convert_element_type" and isinstance(operands[0].name, float):
            return operands[0]
        # Other parameters, such as the body of a loop, are dear to print.
        settings = (str(value) if isinstance(value, int | tuple) else id(value) for value in parameters.values())
        # A float as text, since Python gives -1.0 and -2.0 the same hash.
        names = [repr(each.name) if isinstance(each.name, float) else each.name for each in operands]
        name = hash((operation, *settings, *names))
        if operation == "sub":  # a − b and b − a are one factor.
            return cls(name, {frozenset(names): Power(1, -1)})
        factors = _factors(operation, parameters, operands)
        return cls.opaque(name) if factors is None else cls(name, factors)

    def never_negative(self) -> "Monomial":
        """Given that it is so. Of several factors, two may still change sign together."""
        return self._replace(factors=_absolute(self.factors)) if len(self.factors) == 1 else self

    @property
    def jumps(self) -> bool:
        return any(exponent == 0 and across != 1 for exponent, across in self.factors.values())

    def has_pole_in(self, divisor: "Monomial") -> bool:
        """Whether it passes from −∞ to ∞ where one of the divisor's factors is 0."""
        powers = (power for name, power in self.factors.items() if name in divisor.factors)
        return any(exponent < 0 and across < 0 for exponent, across in powers)


def _factors(operation: str, parameters: Mapping[str, Any], operands: Sequence[Monomial]) -> Factors | None:
    if operation == "abs":
        return _absolute(operands[0].factors)
    if operation == "relu" or (operation in ("max", "min") and any(each.name == 0.0 for each in operands)):
        factors = [factor for operand in operands for factor in operand.factors.items()]
        return {name: Power(own, max(across, 0)) for name, (own, across) in factors} if len(factors) == 1 else None
    if operation in _POWERS or operation == "integer_pow":
        return _raised(operands[0].factors, _POWERS.get(operation) or parameters["y"])
    if operation == "pow" and isinstance(operands[1].name, float):
        return _raised(operands[0].factors, operands[1].name)
    if operation not in ("mul", "div"):
        return None
    product, sign = dict(operands[0].factors), -1 if operation == "div" else 1
    for name, (exponent, across) in operands[1].factors.items():
        before = product.get(name, Power(0, 1))
        product[name] = Power(before.exponent + sign * exponent, before.across * across)
    return product


def _absolute(factors: Factors) -> Factors:
    return {name: Power(own, abs(across)) for name, (own, across) in factors.items()}


def _raised(factors: Factors, exponent: float) -> Factors | None:
    if exponent == 0:
        return {}
    if exponent % 1 and any(power.across < 0 for power in factors.values()):
        return None  # The root is defined on one side of 0 alone.
    signed = factors if exponent % 2 == 1 else _absolute(factors)
    return {name: Power(own * exponent, across) for name, (own, across) in signed.items()}

"""The error that bad input raises."""

from typing import Any


class ArgumentError(ValueError):
    """A bad argument. The message is kept in parts, so that a front end such as a book can say it in its own terms.

    Attributes:
        argument: the name of the argument.
        requirement: the rest of a sentence that starts with that name, such as "must be positive".
        found: what was wrong, such as "got -0.2".
        advice: a remedy for a caller in Python.
        shape: that of the value, if it is the shape that is wrong.
    """

    def __init__(
        self, argument: str, requirement: str, found: str = "", advice: str = "", shape: tuple[int, ...] | None = None
    ) -> None:
        super().__init__(worded(argument, requirement, found, advice))
        self.argument, self.requirement, self.found, self.advice, self.shape = (
            argument,
            requirement,
            found,
            advice,
            shape,
        )

    def __reduce__(self) -> Any:
        """Lets it cross from a worker process to its parent."""
        return type(self), (self.argument, self.requirement, self.found, self.advice, self.shape), vars(self)

    def within(self, whole: str, name: str) -> "ArgumentError":
        """This error, where what it calls `whole` is the entry of a list that has that name."""
        argument = name if self.argument == whole else f"{name}.{self.argument}"
        return ArgumentError(argument, self.requirement, self.found, self.advice, self.shape)


def worded(argument: str, requirement: str, found: str = "", advice: str = "") -> str:
    return f"`{argument}` {requirement}" + (f"; {found}" if found else "") + (f". {advice}" if advice else "")

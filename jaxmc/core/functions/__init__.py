"""Users' functions: traced at every call, with their numbers as leaves, and read for jumps and kinks."""

from jaxmc.core.functions.program import Program, UserFunction, in_working_precision, programs_in

__all__ = ["Program", "UserFunction", "in_working_precision", "programs_in"]

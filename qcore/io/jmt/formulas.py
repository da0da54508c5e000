"""The formulas in n with which JMT gives a mean service time. They are parsed, never run."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

from qcore import _checks as check
from qcore.io.jmt.elements import UntranslatableError

_LONGEST = 500
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: math.fmod,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "sin", "cos", "floor", "ceil")},
    "ln": math.log,
    "abs": abs,
    "min": min,
    "max": max,
}
_CONSTANTS = {"e": math.e, "pi": math.pi}


def _value(node: Any, n: float) -> float:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name):
            return n if name == "n" else _CONSTANTS[name]
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_value(operand, n))
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_value(left, n), _value(right, n))
        case ast.Call(ast.Name(name), arguments, []):
            return float(_FUNCTIONS[name](*(_value(each, n) for each in arguments)))
    raise KeyError(node)


class Formula:
    def __init__(self, text: str) -> None:
        self.text = text
        try:
            if len(text) > _LONGEST:
                raise ValueError
            self._tree = ast.parse(text.strip().lower().replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            raise UntranslatableError(f"the formula {check.show(text)}") from None
        names = (node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name))
        self.is_constant = "n" not in names

    def __call__(self, n: int) -> float:
        try:
            value = _value(self._tree, float(n))
        except (ArithmeticError, KeyError, RecursionError, TypeError, ValueError):
            value = math.nan
        if not 0 < value < math.inf:
            problem = (
                f"the formula {check.show(self.text)}, which gives no positive time at n = {n}"
            )
            raise UntranslatableError(problem)
        return value

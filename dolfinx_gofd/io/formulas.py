"""Formulas in x, y and z from the command line. They are parsed, and never run as code."""

import ast
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("abs", "cos", "exp", "log", "sin", "sqrt", "tanh")


def parse_formula(text: str) -> float | Callable[[np.ndarray], np.ndarray]:
    """A number, or else a function of points of shape ``(3, n)``."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"{text!r} is no formula") from None
    value = _evaluate(tree, np.zeros((3, 1))).item()
    varies = any(getattr(node, "id", None) in ("x", "y", "z") for node in ast.walk(tree))
    return partial(_evaluate, tree) if varies else value


@np.errstate(all="ignore")  # Values that are not finite get an error of their own.
def _evaluate(node: ast.expr, x: np.ndarray) -> np.ndarray:
    match node:
        case ast.Constant(int() | float() as number):
            return np.full(x.shape[1], float(number))
        case ast.Name("x" | "y" | "z" as name):
            return x["xyz".index(name)]
        case ast.Name("pi"):
            return np.full(x.shape[1], np.pi)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(operand, x))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(left, x), _evaluate(right, x))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return getattr(np, name)(_evaluate(argument, x))
    raise ValueError(
        f"a formula may hold numbers, x, y, z, pi, + - * / ** and {', '.join(_FUNCTIONS)}"
    )

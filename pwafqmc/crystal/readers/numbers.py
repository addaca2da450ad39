"""Numbers as Fortran programs read them."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import fortran_float

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_LARGEST = 1e12
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def is_number(word: str) -> bool:
    return len(word) < 100 and bool(re.fullmatch(f"[+-]?{_UNSIGNED}", word, re.ASCII))


def number(word: str, what: str) -> float:
    if not is_number(word) or abs(fortran_float(word)) > _LARGEST:
        raise InputError(f"{what} is not a number: {word[:40]!r}")
    return fortran_float(word)


def arithmetic(word: str, what: str) -> float:
    """With + - * / ^ and brackets."""

    def value(node: ast.expr) -> float:
        if isinstance(node, ast.BinOp):
            return float(_OPERATORS[type(node.op)](value(node.left), value(node.right)))
        if isinstance(node, ast.UnaryOp):
            return float(_OPERATORS[type(node.op)](value(node.operand)))
        return float(ast.literal_eval(node))

    if len(word) < 100 and re.fullmatch(r"[-+*/^().\deEdD]+", word, re.ASCII):
        python = re.sub(_UNSIGNED, lambda found: f" {fortran_float(found[0])!r} ", word).replace("^", "**")
        try:
            if abs(result := value(ast.parse(python.strip(), mode="eval").body)) <= _LARGEST:
                return result
        except (SyntaxError, ArithmeticError, ValueError, KeyError, TypeError):
            pass
    raise InputError(f"{what} is not a number: {word[:40]!r}")

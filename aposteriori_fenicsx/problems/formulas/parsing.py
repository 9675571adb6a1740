"""From the text of a formula to its expression."""

import ast
import math
import re
import warnings
from functools import partial, reduce

from ...errors import InputError, one_of
from .expression import Expression, constant, coordinate
from .vocabulary import FUNCTIONS, OPERATORS

MAX_LENGTH = 20_000
ONLY_IN_TIME = (
    "only the source, the exact pressure, the boundaries' pressures and fluxes, the leaks' pressures and the wells' "
    "rates may depend on the time, and only in a transient run"
)

_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="})
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([+-]?\d+)")
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "remainder",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Not: "logical_not",
}
_COORDINATES = {"x": coordinate(0), "y": coordinate(1), "z": coordinate(2)}
_CONSTANTS = {"pi": constant(math.pi), "e": constant(math.e)}


def parse(text: str, variables: dict[str, Expression] = _COORDINATES) -> Expression:
    """The expression that the text states. Python's parser gives the syntax tree; nothing is run."""
    shown = repr(text if len(text) <= 80 else text[:77] + "...")
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula {shown} has {len(text)} characters; the limit is {MAX_LENGTH}")
    source = _FORTRAN_NUMBER.sub(r"\1e\2", " ".join(text.translate(_SPELLINGS).split()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
        return _translate(variables | _CONSTANTS, tree.body)
    except InputError as error:
        raise InputError(f"in the formula {shown}: {error}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the formula {shown} is nested too deeply") from None
    except (SyntaxError, ValueError, OverflowError) as error:
        raise InputError(f"cannot read the formula {shown}: {getattr(error, 'msg', error)}") from None


def _translate(names: dict[str, Expression], node: ast.expr) -> Expression:
    translate = partial(_translate, names)
    match node:
        case ast.Constant(value=int() | float() as value):
            return constant(float(value))
        case ast.Name(id="t") if "t" not in names:
            raise InputError(f"unknown name 't': {ONLY_IN_TIME}")
        case ast.Name(id=name):
            return names[one_of(name, names, "name")]
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return _operator(op, translate(node.left), translate(node.right))
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return _operator(op, translate(node.operand))
        case ast.BoolOp(op=op):
            return reduce(lambda a, b: _operator(op, a, b), map(translate, node.values))
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            terms = [translate(term) for term in (node.left, *node.comparators)]
            return reduce(OPERATORS["logical_and"], map(_operator, ops, terms, terms[1:]))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            try:
                return FUNCTIONS[one_of(name, FUNCTIONS, "function")](*map(translate, node.args))
            except TypeError:
                raise InputError(f"{name} cannot take {len(node.args)} argument(s)") from None
        case ast.Tuple():
            raise InputError("a comma stands outside a function's brackets; write decimals with a point")
    raise InputError(f"{ast.unparse(node)[:40]!r} is not arithmetic, a comparison or a call of a known function")


def _operator(op: ast.AST, *operands: Expression) -> Expression:
    return OPERATORS[_OPERATORS[type(op)]](*operands)

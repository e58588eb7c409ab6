"""Expressions back to text that the parser reads as the same value."""

from fractions import Fraction

from imhse.errors import ExpressionError
from imhse.expression._graph import FALSE, PI, TRUE, Expr
from imhse.expression._parser import _AND, _COMPARE, _NOT, _OR, _POWER, _PRODUCT, _SIGN, _SUM, MAX_LENGTH

_ATOM = _POWER + 1
# The sign, its strength, and the strengths its left and right operands need to go without brackets.
_INFIX = {
    "or": (" or ", _OR, _OR, _AND),
    "and": (" and ", _AND, _AND, _NOT),
    "le": (" <= ", _COMPARE, _SUM, _SUM),
    "lt": (" < ", _COMPARE, _SUM, _SUM),
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": (" * ", _PRODUCT, _PRODUCT, _SIGN),
    "div": (" / ", _PRODUCT, _PRODUCT, _SIGN),
    "pow": ("**", _POWER, _ATOM, _SIGN),
}
_Piece = str | tuple[Expr, int]


def _number(value: Fraction) -> tuple[int, str]:
    strength = _SIGN if value < 0 else _ATOM
    if value.denominator == 1 and abs(value) < 10**16:
        return strength, str(value)
    if Fraction(short := repr(float(value))) == value:
        return strength, short
    places = value.denominator.bit_length()
    if 10**places % value.denominator:
        return _PRODUCT, f"{value.numerator} / {value.denominator}"
    digits = str(int(value * 10**places))
    kept = digits.rstrip("0")
    return strength, f"{kept}e{len(digits) - len(kept) - places}"


def _pieces(node: Expr) -> tuple[int, list[_Piece]]:
    op, args = node.op, node.args
    if node is TRUE or node is FALSE:
        return _ATOM, [str(node is TRUE)]
    if op == "var" or node is PI:
        return _ATOM, [node.value]
    if op == "const":
        strength, text = _number(node.value)
        return strength, [text]
    if op in _INFIX:
        sign, strength, left, right = _INFIX[op]
        return strength, [(args[0], left), sign, (args[1], right)]
    if op in ("sqr", "pown"):
        return _POWER, [(args[0], _ATOM), f"**{2 if op == 'sqr' else node.value}"]
    if op in ("neg", "not"):
        return (_SIGN, ["-", (args[0], _SIGN)]) if op == "neg" else (_NOT, ["not ", (args[0], _NOT)])
    pieces: list[_Piece] = [f"{op}("]
    for arg in args:
        pieces += [(arg, _OR), ", "]
    return _ATOM, [*pieces[:-1], ")"]


def _write(expr: Expr, limit: int) -> str:
    """The text, cut off soon after `limit` characters: shared parts are written out at every use."""
    written: list[str] = []
    length = 0
    stack: list[_Piece] = [(expr, _OR)]
    while stack and length <= limit:
        piece = stack.pop()
        if isinstance(piece, str):
            written.append(piece)
            length += len(piece)
        else:
            strength, pieces = _pieces(piece[0])
            stack += reversed(pieces if strength >= piece[1] else ["(", *pieces, ")"])
    return "".join(written)


def to_text(expr: Expr) -> str:
    """The expression in the syntax of a model file. Constants stay exact."""
    text = _write(expr, MAX_LENGTH)
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"written out, the expression exceeds {MAX_LENGTH:,} characters. Name its shared parts.")
    return text


def abridged_text(expr: Expr, limit: int = 200) -> str:
    text = _write(expr, limit)
    return text if len(text) <= limit else text[:limit] + "..."

"""Parse formulas such as ``~ scale(elev) * habitat + offset(log(area)) + (1 | region)``."""

import ast
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from caperlib.data.columns import find_column, match_column
from caperlib.design.expressions import TRANSFORMS, Names
from caperlib.errors import InputError

MAX_FORMULA_LENGTH = 2_000
MAX_TERMS = 1_000
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)`
      | "[^"]*" | '[^']*' | \d[\d.]*(?:[eE][-+]?\d+)?
      | (?P<name>[^\W\d][\w.\u0300-\u036f]*)(?P<call>\s*\()?(?P<option>\s*=(?!=))?
      | \^""",
    re.VERBOSE,
)
_CONSTANTS = {
    "TRUE": "True",
    "True": "True",
    "FALSE": "False",
    "False": "False",
    "pi": str(math.pi),
}
_WORD = r"[\w.\u0300-\u036f]"
_SIGNED_NAME = re.compile(r"\w[\w. ]*(\([^()`]*\)|\[[^]`]*\]|%)|%[\w. ]+|\d+[^\W\d]\w*")
_EACH_VISIT = "_each_visit_"


class RandomTerm(NamedTuple):
    """``(1 | a:b)`` or ``(0 + x | a)``. No ``groups`` means one level per visit."""

    name: str
    groups: tuple[str, ...]
    slope: ast.expr | None


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Its expressions name columns by the placeholders in ``names``."""

    text: str
    intercept: bool
    terms: list[tuple[ast.expr, ...]]
    offsets: list[ast.expr]
    random: list[RandomTerm]
    names: Names
    smooths: tuple[ast.Call, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The table's columns that the formula reads."""
        return list(self.names.values())

    @property
    def categories(self) -> list[str]:
        """The columns that are labels whatever they look like: those in ``C()`` or after ``|``."""
        found = [group for term in self.random for group in term.groups]
        for node in itertools.chain(*self.terms):
            match node:
                case ast.Call(func=ast.Name(id="C" | "factor"), args=[ast.Name(id=name)]):
                    found.append(self.names.get(name, name))
        return found


def parse_formula(text: str, columns: Iterable[str], part: str = "model") -> Formula:
    """Parse ``text`` against a table's ``columns``, allowing only the known transforms.

    >>> parse_formula("~ scale(`wind speed`) + (1 | site)", ["site", "wind speed"]).columns
    ['wind speed', 'site']
    """
    if not isinstance(text, str) or len(text) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The {part} formula must be text of at most {MAX_FORMULA_LENGTH:,} characters, "
            "such as '~ 1' or '~ wind'."
        )
    tildes = [x.end() for x in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|~""", text) if x[0] == "~"]
    before, body = (text[: tildes[0] - 1], text[tildes[0] :]) if len(tildes) == 1 else ("", text)
    if before.strip() or not body.strip():
        raise InputError(f"Write the {part} formula as '~ terms', or '~ 1'; not '{text}'.")
    body, names = _with_placeholders(" ".join(body.split()), list(columns), part)
    try:
        fixed, random = _split_random(body, names)
        intercept, terms = _fixed_terms(fixed)
    except (SyntaxError, RecursionError, MemoryError) as error:
        reason = names.restore(str(error).partition("\n")[0].partition(" (<unknown>")[0])
        raise InputError(f"The {part} formula '{text}' cannot be read: {reason}") from None
    plain, offsets, smooths = [], [], []
    for term in terms:
        match term:
            case (ast.Call(func=ast.Name(id="offset"), args=[argument], keywords=[]),):
                offsets.append(argument)
            case (ast.Call(func=ast.Name(id="gp")) as call,):
                smooths.append(call)
            case _:
                plain.append(term)
    return Formula(text, intercept, plain, offsets, random, names, tuple(smooths))


def _with_placeholders(body: str, columns: list[str], part: str) -> tuple[str, Names]:
    names = Names()

    def swap(token: re.Match[str]) -> str:
        name = token["quoted"] or token["name"]
        if token["call"] and name not in TRANSFORMS:
            raise InputError(
                f"The {part} formula calls '{name}', which is not a known transform. "
                f"They are {', '.join(TRANSFORMS)}."
            )
        if not name or token["call"] or token["option"]:
            return {"^": "**", "as.factor(": "factor("}.get(token[0], token[0])
        if match_column(columns, name) is None:
            if name in _CONSTANTS:
                return _CONSTANTS[name]
            if name == "visit" and body[: token.start()].rstrip().endswith("|"):
                return _EACH_VISIT
        column = find_column(columns, name, f"used by the {part} formula")
        return names.add(column, name)

    body = re.sub(r"(?<![\w.`])np\.(?=\w+\()", "", _with_backticks(body, columns))
    return _TOKEN.sub(swap, body), names


def _with_backticks(body: str, columns: list[str]) -> str:
    """Put backticks round names that can only be columns: wind speed, elev (m), 2m_temp."""
    signed = [
        re.escape(name)
        for name in sorted(map(str, columns), key=len, reverse=True)
        if _SIGNED_NAME.fullmatch(name) and name.partition("(")[0].strip() not in TRANSFORMS
    ]
    names = "|".join([*signed, rf"{_WORD}+(?: {_WORD}+)+"])
    pattern = rf"""`[^`]*`|"[^"]*"|'[^']*'|(?<!{_WORD})(?P<name>{names})(?!{_WORD})"""
    return re.sub(pattern, lambda x: f"`{x[0]}`" if x["name"] else x[0], body, flags=re.IGNORECASE)


def _split_random(body: str, names: Names) -> tuple[str, list[RandomTerm]]:
    fixed, depth, opened, taken = "", 0, 0, 0
    random: dict[str, RandomTerm] = {}
    for at, character in enumerate(body):
        opened = at if character == "(" and depth == 0 else opened
        depth += (character == "(") - (character == ")")
        if character == ")" and depth == 0 and "|" in body[opened:at]:
            before, after = body[taken:opened].rstrip(), body[at + 1 :].lstrip()
            if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
                raise SyntaxError("a random term can only be added, with +")
            random |= {term.name: term for term in _random_terms(body[opened + 1 : at], names)}
            fixed, taken = fixed + before[:-1], at + 1
    return "1 + " + (fixed + body[taken:]).strip().removeprefix("+"), list(random.values())


def _random_terms(inside: str, names: Names) -> list[RandomTerm]:
    left, bar, right = inside.partition("||" if "||" in inside else "|")
    groups = [group.strip() for group in right.split(":")]
    if groups != [_EACH_VISIT] and not all(group in names for group in groups):
        raise SyntaxError("after | comes a column, or columns joined by :")
    columns = tuple(names[group] for group in groups if group != _EACH_VISIT)
    name = "visit" if not columns else names.restore(":".join(groups))
    intercept, terms = _fixed_terms(left)
    if any(len(term) != 1 for term in terms) or not intercept + len(terms):
        raise SyntaxError("before | come 1 and plain slopes, as in (1 + x || group)")
    if bar == "|" and intercept + len(terms) > 1:
        raise SyntaxError(
            "write independent random terms, as (x || group) or (1 | group) + (0 + x | group)"
        )
    slopes = [RandomTerm(f"{names.restore(ast.unparse(x))}|{name}", columns, x) for (x,) in terms]
    return [RandomTerm(name, columns, None), *slopes] if intercept else slopes


def _fixed_terms(text: str) -> tuple[bool, list[tuple[ast.expr, ...]]]:
    text = text.strip()
    if text in ("1", "1 +"):
        return True, []
    _count_terms(ast.parse(text.replace(":", "@"), mode="eval").body)
    # Formulaic expands * : / and orders the terms; it is never asked to evaluate them.
    import formulaic

    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise SyntaxError(str(error)) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SyntaxError("a random term needs parentheses, as in (1 | group)")
    terms = [[factor.expr for factor in term.factors] for term in parsed]
    nodes = [tuple(ast.parse(f, mode="eval").body for f in term) for term in terms if term != ["1"]]
    return ["1"] in terms, nodes


def _count_terms(node: ast.expr) -> int:
    """Bound the terms that ``*``, ``:`` (here ``@``) and ``^`` will expand to, before they do."""
    if isinstance(node, ast.UnaryOp):
        return _count_terms(node.operand)
    if not isinstance(node, ast.BinOp):
        return 1
    left, right = _count_terms(node.left), _count_terms(node.right)
    match node:
        case ast.BinOp(op=ast.Pow(), right=power) if left == 1:
            square = f"{ast.unparse(node.left)}^{ast.unparse(power)}"
            raise SyntaxError(f"for a power write I({square}); a bare ^ crosses terms")
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))):
            count = left ** min(power, 11)
        case ast.BinOp(op=ast.Pow()):
            raise SyntaxError("after ^ comes a whole number")
        case ast.BinOp(op=ast.Mult()):
            count = left + right + left * right
        case ast.BinOp(op=ast.MatMult()):
            count = left * right
        case _:
            count = left + right
    if count > MAX_TERMS:
        raise SyntaxError(f"it expands to more than {MAX_TERMS:,} terms")
    return count

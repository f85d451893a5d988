"""The language of cuts and expressions: text to a tree. Nothing in it is ever run as code.

Python's own parser does not serve: it refuses ``weight * !veto`` and a sum of 3,000 terms, and
its & and | bind more tightly than comparisons.
"""

from __future__ import annotations

import re
from typing import NamedTuple, NoReturn

from d0recoil._settings import suggest
from d0recoil.errors import InputError

FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("min", "max", "hypot", "atan2", "delta_phi"), 2),
    **dict.fromkeys(("any", "all", "sum"), 1),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CONSTANTS = {"pi": 3.141592653589793, "true": 1, "True": 1, "false": 0, "False": 0}
_SYNONYMS = {"&&": "and", "||": "or", "~": "not", "!": "not"}
_NOT, _COMPARE, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "|": 1, "and": 2, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 8}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARE)
_DEEPEST = 150
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<symbol>\*\*|&&|\|\||[<>=!]=|[-+*/%<>&|~!(),\[\]]|(?:and|or|not)\b)
    | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)
    | `(?P<quoted>[^`]+)`
    | (?P<other>\S)""",
    re.VERBOSE,
)


class Node(NamedTuple):
    """An operation on ``arguments``; or a "number" or a "column", whose ``value`` says which.

    A "chain" such as a + b - c starts from its first argument. Each of the others is an operation
    that lacks its left side, so that the tree stays shallow however long the chain is.
    """

    operation: str
    arguments: tuple[Node, ...] = ()
    value: float | str = 0

    def columns(self) -> list[str]:
        """The columns that the expression reads."""
        if self.operation == "column":
            return [str(self.value)]
        return list(dict.fromkeys(name for each in self.arguments for name in each.columns()))


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Precedence climbing. Unlike in Python, & and | bind more loosely than comparisons."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(str(match.lastgroup), match[str(match.lastgroup)], match.start())
            for match in _TOKEN.finditer(text)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = 0
        self.nesting = 0

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) < 200 else self.text[:200] + "…"
        raise InputError(f"The expression {shown!r} cannot be used: {cause}")

    def unexpected(self) -> NoReturn:
        token = self.tokens[self.index]
        if token.kind == "end":
            self.fail("it ends too soon. Check the parentheses.")
        hint = {"=": "Compare with ==.", "^": "Write a power as **."}.get(
            token.text, "Use columns, numbers, arithmetic, comparisons and & | ~."
        )
        self.fail(f"{token.text!r} at character {token.position + 1} is out of place. {hint}")

    def symbol(self) -> str:
        token = self.tokens[self.index]
        return _SYNONYMS.get(token.text, token.text) if token.kind == "symbol" else ""

    def accept(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.index += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.unexpected()

    def expression(self, binding: int = 0) -> Node:
        self.nesting += 1
        if self.nesting > _DEEPEST:
            self.fail(f"it has more than {_DEEPEST} levels. Simplify it.")
        chain = [self.operand()]
        compared = None
        while _BINDING.get(symbol := self.symbol(), 0) > binding:
            self.index += 1
            right = self.expression(_SIGN - 1 if symbol == "**" else _BINDING[symbol])
            if symbol in COMPARISONS and compared is not None:  # a < b < c
                chain.append(Node("and", (Node(symbol, (compared, right)),)))
            else:
                operation = self.logical(symbol, chain, right) if symbol in ("&", "|") else symbol
                chain.append(Node(operation, (right,)))
            compared = right if symbol in COMPARISONS else None
        self.nesting -= 1
        return Node("chain", tuple(chain)) if len(chain) > 1 else chain[0]

    def logical(self, symbol: str, left: list[Node], right: Node) -> str:
        sides = (left[-1], right)
        has_mask = any(each.operation == "number" and isinstance(each.value, int) for each in sides)
        if symbol == "&" and has_mask and {"column", "item"} & {each.operation for each in sides}:
            return "bits"
        if not (any(each.columns() for each in left) and right.columns()):
            self.fail(f"one side of {symbol} is a constant. Test a bit as in (flags & 4) != 0.")
        return "and" if symbol == "&" else "or"

    def operand(self) -> Node:
        if self.accept("not"):
            return Node("not", (self.expression(_NOT),))
        if self.accept("-"):
            return Node("negative", (self.expression(_SIGN),))
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        kind, text, _ = self.tokens[self.index]
        if kind not in ("number", "name", "quoted"):
            self.unexpected()
        self.index += 1
        if kind == "number":
            return Node(
                "number", value=int(text) if text.isdigit() and len(text) < 19 else float(text)
            )
        if kind == "name" and self.accept("("):
            return self.call(text)
        if kind == "name" and text in _CONSTANTS:
            return Node("number", value=float(_CONSTANTS[text]))
        column = Node("column", value=text)
        if not self.accept("["):
            return column
        index = self.operand() if self.tokens[self.index].kind == "number" else self.unexpected()
        if not isinstance(index.value, int):
            self.fail("an index must be a whole number.")
        self.expect("]")
        return Node("item", (column, index))

    def call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            self.fail(f"there is no function {name!r}. {suggest(name, FUNCTIONS)}")
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        self.expect(")")
        if len(arguments) != FUNCTIONS[name]:
            self.fail(f"{name} takes {FUNCTIONS[name]} argument(s), not {len(arguments)}.")
        return Node(name, tuple(arguments))


def parse_cut(text: str) -> Node:
    """The tree of a cut or an expression, or an `InputError` that says what is wrong with it."""
    parser = _Parser(text)
    tree = parser.expression()
    if parser.tokens[parser.index].kind != "end":
        parser.unexpected()
    if not tree.columns():
        parser.fail("it names no column.")
    return tree

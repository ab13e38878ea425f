"""Finds the calls in a straight-line Lua script, with the arguments that its text alone decides.

Nothing is run, and no other file is opened. One pass follows plain variables, arithmetic, and each
`if` that compares known numbers. Whatever a loop, a function, a table, another branch or another
file may have changed is unknown from there on.
"""

import ast
import dataclasses
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

Value = float | bool | None  # None is unknown

TOKEN = re.compile(
    r"""(?P<skipped>\s+ | --\[(?P<level>=*)\[.*?(?:\](?P=level)\]|\Z) | --[^\n]*)
    | (?P<text>\[(?P<depth>=*)\[.*?(?:\](?P=depth)\]|\Z)
        | "(?:\\.|[^"\\\n])*+"? | '(?:\\.|[^'\\\n])*+'?)
    | (?P<number>0[xX][0-9a-fA-F]{1,16} | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*(?:[ ]*+[.:][ ]*+[^\W\d]\w*)*+)  # with its fields, as in ar1.StartFrame
    | (?P<symbol>[=~<>]= | .)
    """,
    re.VERBOSE | re.DOTALL,
)
BRACKETS = {"(": ")", "[": "]", "{": "}"}
LOOPS_AND_FUNCTIONS = "for", "while", "repeat", "function"
BEFORE_STATEMENTS = {";", "then", "else", "do", "repeat", "end", "for"}
KEYWORDS = {*LOOPS_AND_FUNCTIONS, *BEFORE_STATEMENTS, "if", "elseif", "until", "local", "return"}
WORD_OPERATORS = {"and", "or", "not", "in"}
# With these a script reaches code or variables that its own text does not show.
ESCAPES = re.compile(
    r"(dofile|require|load(file|string)?|rawset|[gs]etfenv|_G|_ENV|goto)\b|debug\.set"
)
# These set nothing.
LIBRARIES = re.compile(r"(RSTD|os|io|math|string)\.|(WriteToLog|print|tostring|tonumber)$")
# Past these, a statement's values are unknown. No setting needs more, and time stays linear.
MAX_TOKENS = 256
MAX_DEPTH = 6  # of brackets

AS_PYTHON = {"^": "**", "~=": "!=", "true": "True", "false": "False"}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.USub: operator.neg,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: all,
    ast.Or: any,
}


class Call(NamedTuple):
    """A call of one of the interface's functions, or of unseen code, which has no `name`."""

    name: str
    arguments: list[Value]
    line: int
    is_certain: bool  # False in a function, a loop, or a branch that may not be taken


class _Token(NamedTuple):
    kind: str  # a group of `TOKEN`, or "keyword"
    text: str
    line: int
    starts_statement: bool


class _Block(NamedTuple):
    opener: str
    is_run: bool | None = True  # None where only running the script would tell
    is_deferred: bool = False  # in a loop or a function, which may run at any later time
    is_else_run: bool | None = True  # of an `if`: whether no branch has been taken so far


def calls_in(script: str, interface: str, known: Mapping[str, Value]) -> list[Call]:
    """The calls that the script makes or may make, and its `return`s, in the order of its text.

    Args:
        script: Its text.
        interface: The table whose functions are wanted, such as "ar1".
        known: Variables that have these values, whatever the script assigns to them.

    Raises:
        ValueError: If its blocks or brackets do not match.
    """
    return _Reader(list(_tokens(script)), interface, known).read()


def _tokens(script: str) -> Iterator[_Token]:
    line = 1
    last = _Token("keyword", ";", line, True)
    for match in TOKEN.finditer("\n".join(script.splitlines())):
        text = match[0].replace(" ", "")
        kind = "keyword" if text in KEYWORDS else str(match.lastgroup)
        kind = "symbol" if text in WORD_OPERATORS else kind
        if kind != "skipped":
            # Lua needs no separator: a word straight after a value begins the next statement.
            follows_value = last.kind in ("name", "number", "text") or last.text in ")]}"
            is_word = kind in ("name", "keyword")
            starts = last.text in BEFORE_STATEMENTS or (follows_value and is_word)
            yield (last := _Token(kind, text, line, starts))
        line += match[0].count("\n")


@dataclasses.dataclass
class _Reader:
    tokens: list[_Token]
    interface: str
    known: Mapping[str, Value]
    values: dict[str, Value] = dataclasses.field(default_factory=dict)
    never_known: set[str] = dataclasses.field(default_factory=set)
    blocks: list[_Block] = dataclasses.field(default_factory=lambda: [_Block("")])
    calls: list[Call] = dataclasses.field(default_factory=list)
    statement: int = 0  # where the present one starts
    may_be_skipped: bool = False  # after its `and` or `or`
    has_escaped: bool = False

    def read(self) -> list[Call]:
        for place, token in enumerate(self.tokens):
            if token.starts_statement:
                self.may_be_skipped = False
                self.statement = self.statement if token.text == "then" else place
            self.may_be_skipped |= token.text in ("and", "or")
            self._follow_blocks(token)
            if self.blocks[-1].is_run is False:
                continue
            if token.text in ("=", "in") and self.blocks[-1].opener != "{":
                self._assign(place)
            elif token.kind == "name" or token.text == "return":
                self._use(place)
        if len(self.blocks) > 1:
            raise ValueError(f"the script ends inside {self.blocks[-1].opener!r}; mend it")
        return self.calls

    def _follow_blocks(self, token: _Token) -> None:
        word = token.text
        block = self.blocks[-1]
        if word == "do" and block.opener in ("for", "while"):
            self.blocks[-1] = block._replace(opener=word)
        elif word in ("do", *LOOPS_AND_FUNCTIONS):
            self.blocks.append(_Block(word, _both(block.is_run, None), is_deferred=True))
        elif word in ("if", *BRACKETS):
            self.blocks.append(block._replace(opener=word, is_else_run=block.is_run))
        elif word == "then" and block.opener == "if":
            condition = next(iter(self._values_from(self.statement + 1)), None)
            holds = None if condition is None else condition is not False  # in Lua, 0 is true
            self.blocks[-1] = block._replace(
                is_run=_both(block.is_else_run, holds),
                is_else_run=_both(block.is_else_run, None if holds is None else not holds),
            )
        elif word in ("elseif", "else") and block.opener == "if":
            self.blocks[-1] = block._replace(is_run=block.is_else_run)
        elif word in ("end", "until", "then", "else", "elseif", *BRACKETS.values()):
            closer = (BRACKETS | {"repeat": "until", "": ""}).get(block.opener, "end")
            if word != closer:
                raise ValueError(f"line {token.line}: Lua does not allow {word!r} here; mend it")
            self.blocks.pop()

    def _assign(self, place: int) -> None:
        block = self.blocks[-1]
        left = self.tokens[max(self.statement, place - MAX_TOKENS) : place]
        is_local = any(token.text == "local" for token in left)
        names = [token.text for token in left if token.kind == "name"]
        is_plain = len(left) == 2 * len(names) - 1 + is_local and all(map(str.isidentifier, names))
        values = self._values_from(place + 1) if is_plain and block.is_run else []
        for name, value in zip(names, values + [None] * len(names), strict=False):
            if block.is_deferred or (is_local and len(self.blocks) > 1):
                self.never_known.add(name)
            self.values[name] = None if name in self.never_known else value

    def _use(self, place: int) -> None:
        _, name, line, _ = self.tokens[place]
        table, _, field = name.partition(".")
        following = self.tokens[place + 1 : place + 2] or [self.tokens[place]]
        is_called = following[0].text in ("(", "{") or following[0].kind == "text"
        if name in ("return", "os.exit"):
            if name != "return" or all(
                each.opener != "function" for each in self.blocks[-MAX_TOKENS:]
            ):
                self.calls.append(Call("return", [], line, is_certain=False))
        elif table == self.interface and field and following[0].text == "(":
            is_certain = bool(self.blocks[-1].is_run) and not self.may_be_skipped
            self.calls.append(Call(field, self._values_from(place + 2), line, is_certain))
        elif (
            table == self.interface  # under another name, it could be called unseen
            or ESCAPES.match(name)
            or (self.has_escaped and is_called and not LIBRARIES.match(name))
        ):
            self.has_escaped = True
            self.calls.append(Call("", [], line, is_certain=False))
            self.values.clear()

    def _values_from(self, start: int) -> list[Value]:
        """Of the expressions, separated by commas, that begin there."""
        values = {} if self.blocks[-1].is_deferred else self.values
        expressions = [""]
        depth = 0
        for place in range(start, len(self.tokens)):
            kind, text, _, starts_statement = self.tokens[place]
            depth += (text in BRACKETS) - (text in BRACKETS.values())
            if depth < 0 or (depth == 0 and (starts_statement or text == ";")):
                break
            if place - start > MAX_TOKENS or depth > MAX_DEPTH or (depth, text) == (0, "="):
                return [None] * len(expressions)
            if text == "," and depth == 0:
                expressions.append("")
            elif kind == "number":
                expressions[-1] += f" {float.fromhex(text) if 'x' in text.lower() else float(text)}"
            elif kind == "name" and text not in AS_PYTHON:
                expressions[-1] += f" ({self.known.get(text, values.get(text))})"
            else:
                expressions[-1] += f" {AS_PYTHON.get(text, text if kind == 'symbol' else '?')}"
        return [_evaluated(each.strip()) for each in expressions if each]


def _both(one: bool | None, other: bool | None) -> bool | None:
    return False if False in (one, other) else one and other


def _evaluated(expression: str) -> Value:
    """Python's parser orders the operators as Lua does. Only those listed are applied."""

    def value(node: ast.AST, kind: type | tuple[type, ...] = float) -> Any:  # noqa: ANN401
        match node:
            case ast.Constant(constant):
                found = constant
            case ast.UnaryOp(symbol, operand):
                found = OPERATORS[type(symbol)](value(operand))
            case ast.BinOp(left, symbol, right) | ast.Compare(left, [symbol], [right]):
                found = OPERATORS[type(symbol)](value(left), value(right))
            case ast.BoolOp(symbol, operands):
                found = OPERATORS[type(symbol)]([value(each, bool) for each in operands])
            case _:
                found = None
        if not isinstance(found, kind):
            raise ValueError(expression)
        return found

    if re.search(r"[#'\"\\]", expression):  # which would mean something else to Python
        return None
    try:
        return value(ast.parse(expression, mode="eval").body, (float, bool))
    except (SyntaxError, ValueError, LookupError, ArithmeticError, RecursionError, MemoryError):
        return None

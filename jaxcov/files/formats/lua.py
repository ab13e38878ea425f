"""Finds the calls in a Lua script, with those arguments that its text alone decides.

Nothing is run: no function is entered, no loop is repeated, and no other file is opened. One pass
follows assignments, arithmetic, and each `if` whose condition is known. Anything else is unknown.
"""

import collections
import dataclasses
import enum
import operator
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

Value = float | str | bool | None  # None is unknown

TOKEN = re.compile(
    r"""(?P<skipped>\s+ | --\[(?P<level>=*)\[.*?(?:\](?P=level)\]|\Z) | --[^\n]*)
    | (?P<text>\[(?P<depth>=*)\[.*?(?:\](?P=depth)\]|\Z)
        | "(?:\\.|[^"\\\n])*+" | '(?:\\.|[^'\\\n])*+')
    | (?P<number>0[xX][0-9a-fA-F]{1,16} | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*)
    | (?P<symbol>\.\.\.? | [=~<>]= | // | << | >> | .)
    """,
    re.VERBOSE | re.DOTALL,
)
END_OF_FILE = "the end of the file"
BLOCK_ENDS = {"end", "else", "elseif", "until", END_OF_FILE}
KEYWORDS = {
    *("and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in"),
    *("local", "nil", "not", "or", "repeat", "return", "then", "true", "until", "while"),
}
# From the loosest to the tightest. Unary operators bind more tightly than all but the last.
BINARY_LEVELS = ("or", "and", "< > <= >= ~= ==", "| ~ & << >>", "..", "+ -", "* / // %", "^")
PRECEDENCE = {
    symbol: level for level, symbols in enumerate(BINARY_LEVELS, 1) for symbol in symbols.split()
}
UNARY_PRECEDENCE = PRECEDENCE["*"]
ON_NUMBERS: dict[str, Callable[[float, float], Value | complex]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "^": operator.pow,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


class Call(NamedTuple):
    """A call of a named function, such as `ar1.FrameConfig(...)`."""

    name: str
    arguments: list[Value]
    line: int
    is_certain: bool  # False in a function, a loop, or a branch that may not be taken


class _Reach(enum.IntEnum):
    """Whether the script gets to a statement."""

    NEVER = 0
    MAYBE = 1
    ALWAYS = 2


class _Token(NamedTuple):
    kind: str  # a group of `TOKEN`
    text: str
    line: int


def calls_in(script: str, known: Mapping[str, Value]) -> list[Call]:
    """The calls that the script makes or may make, in the order of its text.

    Args:
        script: Its text.
        known: Variables that have these values, whatever the script assigns to them.

    Raises:
        ValueError: If it is not Lua.
    """
    tokens = _tokens(script)
    survey = _Pass(tokens, known)
    try:
        survey.script()
        # Only now is it known which variables have more than one value.
        reassigned = {name for name, count in survey.assignments.items() if count > 1}
        reading = _Pass(tokens, known, reassigned, reassigned & survey.assigned_out_of_order)
        reading.script()
    except RecursionError:
        raise ValueError("this script is nested too deeply to be read; simplify it") from None
    return reading.calls


def _tokens(script: str) -> list[_Token]:
    tokens = []
    line = 1
    for match in TOKEN.finditer("\n".join(script.splitlines())):
        kind = "symbol" if match[0] in KEYWORDS else str(match.lastgroup)
        if kind != "skipped":
            tokens.append(_Token(kind, match[0], line))
        line += match[0].count("\n")
    return [*tokens, _Token("symbol", END_OF_FILE, line)]


@dataclasses.dataclass
class _Pass:
    """A recursive descent through Lua's grammar, with a method for each rule."""

    tokens: list[_Token]
    known: Mapping[str, Value]
    reassigned: set[str] = dataclasses.field(default_factory=set)
    never_known: set[str] = dataclasses.field(default_factory=set)

    position: int = 0
    depth: int = 0  # of blocks
    reach: _Reach = _Reach.ALWAYS
    is_out_of_order: bool = False  # in a function or a loop, which may run at any time
    values: dict[str, Value] = dataclasses.field(default_factory=dict)
    assignments: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    assigned_out_of_order: set[str] = dataclasses.field(default_factory=set)
    calls: list[Call] = dataclasses.field(default_factory=list)

    def script(self) -> None:
        self._statements()
        if self._next.text != END_OF_FILE:
            raise self._unexpected()

    @property
    def _next(self) -> _Token:
        return self.tokens[self.position]

    def _take(self) -> _Token:
        if self._next.text == END_OF_FILE:
            raise self._unexpected()
        self.position += 1
        return self.tokens[self.position - 1]

    def _accept(self, *texts: str) -> bool:
        if self._next.text not in texts:
            return False
        self._take()
        return True

    def _expect(self, *texts: str) -> None:
        if not self._accept(*texts):
            raise self._unexpected()

    def _unexpected(self) -> ValueError:
        token = self._next
        return ValueError(
            f"line {token.line}: Lua does not allow {token.text[:20]!r} here; mend it"
        )

    def _name(self) -> str:
        if self._next.kind != "name":
            raise self._unexpected()
        return self._take().text

    def _names(self) -> list[str]:
        names = [self._name()]
        while self._accept(","):
            names.append(self._name())
        return names

    def _assign(self, names: list[str], values: list[Value], *, is_local: bool = False) -> None:
        if self.reach == _Reach.NEVER:
            return
        for place, name in enumerate(names):
            self.assignments[name] += 1
            if self.is_out_of_order or (is_local and self.depth):
                self.assigned_out_of_order.add(name)
            is_decided = self.reach == _Reach.ALWAYS or name not in self.reassigned
            self.values[name] = values[place] if is_decided and place < len(values) else None

    def _value_of(self, name: str) -> Value:
        if name in self.known:
            return self.known[name]
        if name in self.never_known or (self.is_out_of_order and name in self.reassigned):
            return None
        return self.values.get(name)

    def _statements(self) -> None:
        while self._next.text not in BLOCK_ENDS:
            self._statement()

    def _block(self, reach: _Reach) -> None:
        outer_reach = self.reach
        self.reach = min(reach, outer_reach)
        self.depth += 1
        self._statements()
        self.depth -= 1
        self.reach = outer_reach

    def _body(self, variables: list[str], closing: str = "end") -> None:
        """Of a function or a loop, whose own variables are unknown."""
        was_out_of_order = self.is_out_of_order
        self.is_out_of_order = True
        self._assign(variables, [])
        self._block(_Reach.MAYBE)
        self.is_out_of_order = was_out_of_order
        self._expect(closing)

    def _statement(self) -> None:
        if self._accept(";", "break"):
            return
        if self._accept("if"):
            self._branches()
        elif self._accept("do"):
            self._block(_Reach.ALWAYS)
            self._expect("end")
        elif self._next.text in ("for", "while", "repeat"):
            self._loop()
        elif self._accept("function"):
            self._name()
            while self._accept(".", ":"):
                self._name()
            self._function()
        elif self._accept("local"):
            self._local()
        elif self._accept("return"):
            if self._next.text not in (*BLOCK_ENDS, ";"):
                self._expressions()
        else:
            self._assignment_or_call()

    def _branches(self) -> None:
        remaining = _Reach.ALWAYS  # whether no earlier branch was taken
        while True:
            condition = self._expression()
            self._expect("then")
            if condition is None:
                remaining = min(remaining, _Reach.MAYBE)
            self._block(_Reach.NEVER if condition is False else remaining)
            if _is_true(condition):
                remaining = _Reach.NEVER
            if not self._accept("elseif"):
                break
        if self._accept("else"):
            self._block(remaining)
        self._expect("end")

    def _loop(self) -> None:
        if self._accept("repeat"):
            self._body([], closing="until")
            self._expression()
            return
        variables = []
        if self._take().text == "for":
            variables = self._names()
            self._expect("=", "in")
        self._expressions()
        self._expect("do")
        self._body(variables)

    def _function(self) -> None:
        self._expect("(")
        parameters = []
        while not self._accept(")"):
            if not self._accept(",", "..."):
                parameters.append(self._name())
        self._body(parameters)

    def _local(self) -> None:
        if self._accept("function"):
            self._name()
            self._function()
            return
        names = self._names()
        self._assign(names, self._expressions() if self._accept("=") else [], is_local=True)

    def _assignment_or_call(self) -> None:
        targets = [self._suffixed()]
        while self._accept(","):
            targets.append(self._suffixed())
        if self._accept("="):
            self._assign([name for name, _ in targets], self._expressions())
        elif targets[-1][0]:  # a bare name is no statement
            raise self._unexpected()

    def _expressions(self) -> list[Value]:
        values = [self._expression()]
        while self._accept(","):
            values.append(self._expression())
        return values

    def _expression(self, min_precedence: int = 0) -> Value:
        if self._next.text in ("-", "not", "#", "~"):
            symbol = self._take().text
            value = _unary(symbol, self._expression(UNARY_PRECEDENCE))
        else:
            value = self._operand()
        while PRECEDENCE.get(self._next.text, 0) > min_precedence:
            symbol = self._take().text
            precedence = PRECEDENCE[symbol]
            if symbol == "^":  # which groups from the right
                precedence -= 1
            value = _binary(symbol, value, self._expression(precedence))
        return value

    def _operand(self) -> Value:
        if self._next.kind == "number":
            text = self._take().text.lower()
            return float(int(text, 16)) if text.startswith("0x") else float(text)
        if self._next.kind == "text":
            return self._take().text[1:-1]
        if self._next.text in ("true", "false"):
            return self._take().text == "true"
        if self._accept("function"):
            self._function()
        elif self._next.text == "{":
            self._table()
        elif not self._accept("nil", "..."):
            _, value = self._suffixed()
            return value
        return None

    def _table(self) -> None:
        self._expect("{")
        while not self._accept("}"):
            if not self._accept(",", ";", "=", "[", "]"):
                self._expression()

    def _suffixed(self) -> tuple[str, Value]:
        """A variable, a field or a call: its dotted name, or "" if it has none; and its value."""
        if self._accept("("):
            name = ""
            value = self._expression()
            self._expect(")")
        else:
            name = self._name()
            value = self._value_of(name)
        while True:
            if self._accept(".", ":"):
                field = self._name()
                name = f"{name}.{field}" if name else ""
                value = self._value_of(name) if name else None
                continue
            if self._accept("["):
                self._expression()
                self._expect("]")
            elif self._next.text in ("(", "{") or self._next.kind == "text":
                self._call(name)
            else:
                return name, value
            name = ""
            value = None

    def _call(self, name: str) -> None:
        line = self._next.line
        if self._accept("("):
            arguments = [] if self._next.text == ")" else self._expressions()
            self._expect(")")
        else:
            arguments = [self._operand()]
        if name and self.reach != _Reach.NEVER:
            self.calls.append(Call(name, arguments, line, self.reach == _Reach.ALWAYS))


def _is_true(value: Value) -> bool:
    """Known to be so. In Lua, 0 is true."""
    return value is not None and value is not False


def _unary(symbol: str, value: Value) -> Value:
    if symbol == "not" and value is not None:
        return value is False
    return -value if symbol == "-" and isinstance(value, float) else None


def _binary(symbol: str, left: Value, right: Value) -> Value:
    if left is None:
        return None
    if symbol == "and":
        return right if _is_true(left) else left
    if symbol == "or":
        return left if _is_true(left) else right
    if symbol in ("==", "~=") and right is not None:
        are_equal = type(left) is type(right) and left == right
        return are_equal == (symbol == "==")
    if symbol in ON_NUMBERS and isinstance(left, float) and isinstance(right, float):
        try:
            result = ON_NUMBERS[symbol](left, right)
        except ArithmeticError:
            return None
        return None if isinstance(result, complex) else result
    return None

"""Turn a user's text into an expression tree. Only the forms written here exist."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario.expression import Expression
from abm.scenario.functions import NAMED

NAME = r"[^\W\d]\w*"
RESERVED = ("N", "t", "home", "other", "new")

_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|\S")
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4, "**": 4}
_SIGN_BINDING = 3
_ARITY = {name: function.arity for name, function in NAMED.items()}
_ARITY |= {"mix": 1, "contacts": 1, "among": 2}
_SHORTER = "Move parts of it into [parameters]."


@dataclass(frozen=True)
class Names:
    """What the names in an expression may refer to."""

    parameters: Collection[str] = ()
    states: Collection[str] = ()
    series: Mapping[str, ex.Series | ex.Noise] = field(default_factory=dict)
    contacts: Sequence[Expression] = (ex.ONE,)  # the weight of each contact matrix


def check_name(name: str) -> None:
    """Refuse a name for a state or parameter that an expression could not refer to."""
    if name in RESERVED:
        raise ScenarioError(f"the name {name!r} is reserved. Choose another.")
    if not re.fullmatch(NAME, name):
        raise ScenarioError(
            f"{quoted(name)} cannot be a name. Use letters, digits and _, starting with a letter."
        )


def parse(text: str | float, names: Names) -> Expression:
    """Parse `text`, or wrap a number."""
    if not isinstance(text, str):
        return ex.Number(float(text))
    limits.require(len(text), limits.EXPRESSION_LENGTH, "characters in an expression", _SHORTER)
    with at(f"in {quoted(text)}"):
        reader = _Reader(_TOKEN.findall(text), names)
        tree = reader.expression(0, 0)
        if reader.next:
            raise ScenarioError(
                f"unexpected {quoted(reader.next)}. Check for a missing operator or bracket."
            )
        check_size(tree)
    return tree


def check_size(tree: Expression) -> None:
    """Refuse a tree too deep or too large to work through."""
    level, depth, terms = [tree], 0, 0
    while level:
        depth, terms = depth + 1, terms + len(level)
        limits.require(depth, limits.EXPRESSION_DEPTH, "levels in an expression", _SHORTER)
        limits.require(terms, limits.EXPRESSION_TERMS, "terms in an expression", "Simplify it.")
        level = [child for node in level for child in ex.children(node)]


class _Reader:
    """A precedence-climbing parser over a list of tokens."""

    def __init__(self, tokens: list[str], names: Names) -> None:
        self.tokens = tokens[::-1]
        self.names = names

    @property
    def next(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        if not self.tokens:
            raise ScenarioError("the expression ends too soon. Add the missing number or name.")
        return self.tokens.pop()

    def close(self) -> None:
        if self.next != ")":
            found = quoted(self.next) if self.next else "the end"
            raise ScenarioError(f"expected ')' but found {found}. Check operators and brackets.")
        self.take()

    def expression(self, binding: int, depth: int) -> Expression:
        limits.require(depth, limits.EXPRESSION_DEPTH, "levels in an expression", _SHORTER)
        left = self.operand(depth + 1)
        while _BINDING.get(self.next, 0) > binding:
            operator = self.take().replace("**", "^")
            inner = _SIGN_BINDING if operator == "^" else _BINDING[operator]
            left = ex.Call(operator, (left, self.expression(inner, depth + 1)))
        return left

    def operand(self, depth: int) -> Expression:
        token = self.take()
        if token in ("+", "-"):
            signed = self.expression(_SIGN_BINDING, depth)
            return signed if token == "+" else ex.Call("neg", (signed,))
        if token == "(":
            inner = self.expression(0, depth)
            self.close()
            return inner
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                raise ScenarioError(f"{quoted(token)} is too large. Use a smaller number.")
            return ex.Number(float(token))
        if not re.fullmatch(NAME, token):
            raise ScenarioError(f"unexpected {quoted(token)}. Put a number or a name there.")
        if self.next == "(":
            return self.call(token, depth)
        if self.next == "." or token in ("home", "other"):
            return self.qualified(token)
        return self.name(token)

    def qualified(self, where: str) -> Expression:
        if where not in ("home", "other") or self.next != ".":
            raise ScenarioError("a dot belongs only in home.NAME and other.NAME. Write it so.")
        self.take()
        name = self.take()
        place: ex.Where = "home" if where == "home" else "other"
        if name in self.names.series:
            return ex.relocate(self.names.series[name], place)
        if name not in self.names.parameters:
            raise unknown("parameter", name, self.names.parameters)
        return ex.Parameter(name, place)

    def name(self, name: str) -> Expression:
        names = self.names
        if name in names.states or name == "N":
            return ex.Count(None if name == "N" else name)
        if name in names.parameters:
            return ex.Parameter(name)
        if name in names.series:
            return names.series[name]
        if name == "t":
            return ex.Time()
        if name == "pi":
            return ex.Number(math.pi)
        raise unknown("name", name, [*names.parameters, *names.states, *names.series, "N"])

    def call(self, function: str, depth: int) -> Expression:
        if function not in _ARITY:
            raise unknown("function", function, _ARITY)
        self.take()
        arguments = [self.expression(0, depth)]
        while self.next == ",":
            self.take()
            arguments.append(self.expression(0, depth))
        self.close()
        while function in NAMED and NAMED[function].folds and len(arguments) > 2:
            arguments[-2:] = [ex.Call(function, tuple(arguments[-2:]))]
        if len(arguments) != _ARITY[function]:
            raise ScenarioError(
                f"{function}() has {len(arguments)} arguments. Give it {_ARITY[function]}."
            )
        first = arguments[0]
        if function == "among":
            if not isinstance(first, ex.Count):
                raise ScenarioError("among() needs a state or N first. Write among(I, weight).")
            return ex.Among(first.state, arguments[1])
        if function == "mix":
            return ex.Mix(first)
        if function == "contacts":
            weights = enumerate(self.names.contacts)
            return ex.total([ex.times(x, ex.Contacts(first, part)) for part, x in weights])
        return ex.Call(function, tuple(arguments))

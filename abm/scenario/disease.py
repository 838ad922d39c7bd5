"""States, their stages, and the transitions between them."""

import re
from dataclasses import dataclass
from typing import Literal

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.expression import Expression
from abm.scenario.parameters import AGEING, Parameters
from abm.scenario.parser import NAME, check_name

Kind = Literal["change", "death", "replace", "birth", "ageing"]

_ARROW = re.compile(rf"(\*|{NAME})? ?-> ?(?:(new )?({NAME}))?")


@dataclass(frozen=True)
class Transition:
    """One line of `transitions`. `name` is its arrow, made unique, and `text` is its rate."""

    name: str
    text: str
    kind: Kind
    sources: tuple[str, ...]
    target: str | None
    rate: Expression


@dataclass(frozen=True)
class Rule:
    """What can happen to a person in one compartment (a stage of a state), wherever they are.

    A birth has no source and its rate is per city; a death has no target. A newborn (birth,
    replace) is at home, in the first age group. Ageing keeps the compartment. `transition`
    indexes `Disease.transitions`, and is None for ageing and for moving up a stage.
    """

    kind: Kind
    source: int | None
    target: int | None
    rate: Expression
    name: str
    transition: int | None = None
    infection: bool = False


class Disease:
    """The checked `[disease]` table, and its rules for each compartment."""

    def __init__(self, section: schema.Disease, parameters: Parameters, ageing: bool) -> None:
        self.states = tuple(section.states)
        self._check_states(section)
        self.infected = tuple(state for state in self.states if state in section.infected)
        self.stages = {state: section.stages.get(state, 1) for state in self.states}
        self.compartments = tuple(
            (state, stage) for state in self.states for stage in range(self.stages[state])
        )
        with at("disease.transitions"):
            size = len(section.transitions)
            limits.require(size, limits.TRANSITIONS, "transitions", "Use fewer.")
            size *= len(self.compartments)
            limits.require(size, limits.RULES, "transitions times states and stages", "Use fewer.")
        transitions: list[Transition] = []
        rules: list[Rule] = []
        for number, line in enumerate(section.transitions):
            with at(f"disease.transitions #{number + 1}"):
                transitions.append(self._read(line, parameters, {t.name for t in transitions}))
            rules.extend(self._rules(transitions[-1], number))
        if ageing:
            rate = ex.Parameter(AGEING)
            rules.extend(
                Rule("ageing", c, c, rate, "ageing") for c in range(len(self.compartments))
            )
        self.transitions = tuple(transitions)
        self.rules = tuple(rules)
        for state, stages in self.stages.items():
            if stages > 1 and not any(self._ends_stay(t, state) for t in transitions):
                raise ScenarioError(
                    f"disease.stages.{state}: no transition ends the stay in {state!r}. "
                    f"Add one such as '{state} -> ... : rate', or remove the stages."
                )

    def span(self, state: str) -> range:
        """Return the compartments of a state."""
        if state not in self.stages:
            raise unknown("state", str(state), self.states)
        first = self.compartments.index((state, 0))
        return range(first, first + self.stages[state])

    def _check_states(self, section: schema.Disease) -> None:
        with at("disease.states"):
            limits.require(len(self.states), limits.STAGES, "states", "Use fewer.")
            for state in self.states:
                check_name(state)
                if self.states.count(state) > 1:
                    raise ScenarioError(f"{state!r} is listed twice. List it once.")
        for key, names in (("infected", section.infected), ("stages", section.stages)):
            with at(f"disease.{key}"):
                for name in names:
                    if name not in self.states:
                        raise unknown("state", name, self.states)
        with at("disease.stages"):
            limits.require(sum(section.stages.values()), limits.STAGES, "stages", "Use fewer.")

    def _read(self, line: str, parameters: Parameters, taken: set[str]) -> Transition:
        arrow, colon, text = line.partition(":")
        match = _ARROW.fullmatch(" ".join(arrow.split()))
        if not (colon and match) or not (match[1] or match[3]) or (match[2] and not match[1]):
            raise ScenarioError(
                f"cannot read {quoted(line)}. Write 'S -> I : rate', 'I -> : rate', "
                "'-> S : rate' or '* -> new S : rate'."
            )
        source, new, target = match.groups()
        for state in (source, target):
            if state not in (None, "*"):
                self.span(state)
        kind: Kind = (
            "replace" if new else "birth" if not source else "change" if target else "death"
        )
        if kind == "change" and source == target:
            raise ScenarioError(f"{quoted(line)} changes nothing. Give it another target.")
        everyone = tuple(s for s in self.states if kind != "change" or s != target)
        sources = everyone if source == "*" else (source,) if source else ()
        name = arrow = f"{source or ''} -> {new or ''}{target or ''}".strip()
        for copy in range(2, len(taken) + 2):
            if name not in taken:
                break
            name = f"{arrow} ({copy})"
        return Transition(name, text.strip(), kind, sources, target, parameters.rate(text.strip()))

    def _infects(self, transition: Transition, source: str | None) -> bool:
        already = transition.kind == "change" and source in self.infected
        return transition.target in self.infected and not already

    def _ends_stay(self, transition: Transition, state: str) -> bool:
        """Say whether a transition waits for a state's last stage.

        Infections and `*` transitions strike at any stage. The others share one Erlang clock,
        which keeps their mean waiting time and the share that takes each.
        """
        named = transition.sources == (state,) and not transition.name.startswith("*")
        return named and not self._infects(transition, state)

    def _rules(self, transition: Transition, number: int) -> list[Rule]:
        kind, name = transition.kind, transition.name
        target = self.span(transition.target)[0] if transition.target else None
        if kind == "birth":
            infection = self._infects(transition, None)
            return [Rule(kind, None, target, transition.rate, name, number, infection)]
        rules = []
        for state in transition.sources:
            span, rate = self.span(state), transition.rate
            if self._ends_stay(transition, state):
                rate = ex.times(ex.Number(float(len(span))), rate)
                rules += [Rule("change", c, c + 1, rate, name) for c in span[:-1]]
                span = span[-1:]
            infection = self._infects(transition, state)
            rules += [Rule(kind, c, target, rate, name, number, infection) for c in span]
        return rules

"""States, their stages, and the transitions between them."""

import itertools
import re
from dataclasses import dataclass
from typing import Literal, get_args

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.expression import Expression
from abm.scenario.parameters import AGEING, Parameters
from abm.scenario.parser import NAME, check_name

Kind = Literal["change", "death", "replace", "birth", "ageing"]

Species = Literal["people", "vectors", "reservoirs"]
SPECIES: tuple[Species, ...] = get_args(Species)
_ARROW = re.compile(rf"(any (?={NAME}))?(\*|{NAME})? ?-> ?(?:(new )?({NAME}))?")


@dataclass(frozen=True)
class Transition:
    """One line of `transitions`. `name` is its arrow, made unique, and `text` is its rate.

    With `any_stage`, from `*` or `any`, it is no part of its sources' clocks.
    """

    name: str
    text: str
    kind: Kind
    sources: tuple[str, ...]
    target: str | None
    rate: Expression
    any_stage: bool = False


@dataclass(frozen=True)
class Rule:
    """What can happen to a person in one compartment (a stage of a state), wherever they are.

    A birth has no source and its rate is per city; a death has no target. A newborn (birth,
    replace) is at home, in the first age group. Ageing keeps the compartment. `transition`
    indexes `Disease.transitions`, and is None for ageing and for moving up a stage.

    An `infection` makes a new case, in a person or a vector; only a person's is `reported`.
    `shedding` adds to an infected reservoir.
    """

    kind: Kind
    source: int | None
    target: int | None
    rate: Expression
    name: str
    transition: int | None = None
    infection: bool = False
    reported: bool = False
    shedding: bool = False


class Disease:
    """The checked `[disease]` table, and its rules for each compartment.

    Each state is of one `species`. The `people` are `living` or `dead`, and N counts the living.
    `infected` has every state that must be empty for the infection to be extinct, and `cases`
    those of them that are people. All are tuples in the order of `states`.
    """

    def __init__(self, section: schema.Disease, parameters: Parameters, ageing: bool) -> None:
        self.states = tuple(section.states)
        self._check_states(section)
        self.infected, self.dead = self._ordered(section.infected), self._ordered(section.dead)
        self.vectors = self._ordered(section.vectors)
        self.reservoirs = self._ordered(section.reservoirs)
        self.species: dict[str, Species] = dict.fromkeys(self.states, "people")
        self.species |= dict.fromkeys(self.vectors, "vectors")
        self.species |= dict.fromkeys(self.reservoirs, "reservoirs")
        self.people = tuple(state for state in self.states if self.species[state] == "people")
        self.living = tuple(state for state in self.people if state not in self.dead)
        self.cases = tuple(state for state in self.people if state in self.infected)
        if not self.living:
            raise ScenarioError(
                "disease.states: every state is dead, a vector or a reservoir. Add one of people."
            )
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
                Rule("ageing", c, c, rate, "ageing") for s in self.living for c in self.span(s)
            )
        self.transitions = tuple(transitions)
        self.rules = tuple(rules)
        for state, stages in self.stages.items():
            if stages > 1 and not any(self.ends_stay(t, state) for t in transitions):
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

    def counted(self, state: str | None) -> tuple[str, ...]:
        """Return the states that a count adds up: the living, for N."""
        return self.living if state is None else (state,)

    def presence(self, body: Expression) -> tuple[str | None, ...]:
        """Return the counts that must not all be 0 for a place to add `body` to a sum.

        That is N, unless `body` counts no living person: a pond may have water and no people.
        """
        read = {part.state for part in ex.walk(body) if isinstance(part, ex.Count | ex.Among)}
        if not read or read & {None, *self.living}:
            return (None,)
        kinds = self.dead, self.vectors, self.reservoirs
        return tuple(state for kind in kinds if read & set(kind) for state in kind)

    def require_one_species(self, source: str, target: str) -> None:
        """Refuse a change of state that would turn one species into another."""
        first, second = self.species[source], self.species[target]
        if first != second:
            fix = f"Write '-> {target} : rate * {source}' for what {source!r} gives off."
            raise ScenarioError(
                f"{source!r} is among the {first} and {target!r} among the {second}, and one "
                f"cannot become the other. {fix if second == 'reservoirs' else 'Keep to one.'}"
            )

    def _ordered(self, names: list[str]) -> tuple[str, ...]:
        return tuple(state for state in self.states if state in names)

    def _check_states(self, section: schema.Disease) -> None:
        with at("disease.states"):
            limits.require(len(self.states), limits.STAGES, "states", "Use fewer.")
            for state in self.states:
                check_name(state)
                if self.states.count(state) > 1:
                    raise ScenarioError(f"{state!r} is listed twice. List it once.")
        for key in ("infected", "stages", "dead", "vectors", "reservoirs"):
            with at(f"disease.{key}"):
                for name in getattr(section, key):
                    if name not in self.states:
                        raise unknown("state", name, self.states)
        for first, second in itertools.combinations(("dead", "vectors", "reservoirs"), 2):
            if both := sorted({*getattr(section, first)} & {*getattr(section, second)}):
                raise ScenarioError(
                    f"disease.{second}: {both[0]!r} is also in disease.{first}. List it in one."
                )
        with at("disease.stages"):
            limits.require(sum(section.stages.values()), limits.STAGES, "stages", "Use fewer.")

    def _read(self, line: str, parameters: Parameters, taken: set[str]) -> Transition:
        arrow, colon, text = line.partition(":")
        match = _ARROW.fullmatch(" ".join(arrow.split()))
        if not (colon and match) or not (match[2] or match[4]) or (match[3] and not match[2]):
            raise ScenarioError(
                f"cannot read {quoted(line)}. Write 'S -> I : rate', 'I -> : rate', "
                "'-> S : rate', 'any E -> : rate' or '* -> new S : rate'."
            )
        anywhere, source, new, target = match.groups()
        for state in (source, target):
            if state not in (None, "*"):
                self.span(state)
        kind: Kind = (
            "replace" if new else "birth" if not source else "change" if target else "death"
        )
        if kind == "change" and source == target:
            raise ScenarioError(f"{quoted(line)} changes nothing. Give it another target.")
        everyone = tuple(s for s in self.living if kind != "change" or s != target)
        sources = everyone if source == "*" else (source,) if source else ()
        for state in sources if target else ():
            self.require_one_species(state, target)
        name = arrow = f"{anywhere or ''}{source or ''} -> {new or ''}{target or ''}".strip()
        for copy in range(2, len(taken) + 2):
            if name not in taken:
                break
            name = f"{arrow} ({copy})"
        rate, any_stage = parameters.rate(text.strip()), bool(anywhere) or source == "*"
        self._check_ageless(rate, target or next(iter(sources)), parameters)
        return Transition(name, text.strip(), kind, sources, target, rate, any_stage)

    def _check_ageless(self, rate: Expression, state: str, parameters: Parameters) -> None:
        """Refuse a rate that gives an age to vectors or reservoirs."""
        if state not in self.people and "age" in parameters.axes(rate):
            raise ScenarioError(
                f"the rate varies by age, and {self.species[state]} have none. To weigh people by "
                "their age, write among(STATE, other.NAME)."
            )
        for body in (part.body for part in ex.walk(rate) if isinstance(part, ex.Contacts)):
            for part in ex.walk(body):
                if isinstance(part, ex.Count) and part.state not in (None, *self.people):
                    raise ScenarioError(
                        f"contacts() sums over ages, and {part.state!r} has none. Move it outside."
                    )

    def _infects(self, transition: Transition, source: str | None) -> bool:
        already = transition.kind == "change" and source in self.infected
        return transition.target in self.infected and not already

    def _effects(self, transition: Transition, source: str | None) -> tuple[bool, bool, bool]:
        """Return a rule's `infection`, `reported` and `shedding`."""
        gain, shed = self._infects(transition, source), transition.target in self.reservoirs
        return gain and not shed, gain and transition.target in self.people, gain and shed

    def ends_stay(self, transition: Transition, state: str) -> bool:
        """Say whether a transition waits for a state's last stage.

        Infections, `*` and `any` strike at any stage. The others share one Erlang clock,
        which keeps their mean waiting time and the share that takes each.
        """
        named = transition.sources == (state,) and not transition.any_stage
        return named and not self._infects(transition, state)

    def _rules(self, transition: Transition, number: int) -> list[Rule]:
        kind, name = transition.kind, transition.name
        target = self.span(transition.target)[0] if transition.target else None
        if kind == "birth":
            effects = self._effects(transition, None)
            return [Rule(kind, None, target, transition.rate, name, number, *effects)]
        rules = []
        for state in transition.sources:
            span, rate = self.span(state), transition.rate
            if self.ends_stay(transition, state):
                rate = ex.times(ex.Number(float(len(span))), rate)
                rules += [Rule("change", c, c + 1, rate, name) for c in span[:-1]]
                span = span[-1:]
            effects = self._effects(transition, state)
            rules += [Rule(kind, c, target, rate, name, number, *effects) for c in span]
        return rules

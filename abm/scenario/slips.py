"""Find what loads but is probably not what was meant. Each note gives the line to write."""

import json
import random
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from abm.errors import ScenarioError
from abm.scenario import expression as ex
from abm.scenario.disease import Disease, Transition
from abm.scenario.parameters import Parameters, Values
from abm.scenario.rates import needs_cases

_DEAD = re.compile(r"D(_\w+|[a-z]|\d+)?|(?i:(\w+_)?(dead|deaths?|died|deceased|fatalities)\w*)")
_VECTOR = re.compile(r"[A-Z]_?[vV]\d*|(?i:\w*(mosq|vector)\w*)")
_MOST_LINES = 6


class Slip(str):
    """A note on something that probably makes the results wrong. Reports show these first."""


def total_flows(disease: Disease, parameters: Parameters) -> Iterator[str]:
    """Note rates that are multiplied by their own source, as a textbook's ODE writes them."""
    suspects = [
        item
        for item in disease.transitions
        if len(item.sources) == 1 and _has_factor(item.rate, item.sources[0])
    ]
    constants = [ex.factorise(item.rate)[0] for item in suspects]

    def telling(item: Transition) -> bool:
        """Crowding and imitation also grow with the source, so they alone are no sign."""
        if _is_infection(item, disease):
            return True
        if _divisors(item.rate):
            return False
        shared = constants.count(ex.factorise(item.rate)[0]) > 1
        return item.kind == "change" or item.sources[0] in disease.cases or shared

    if any(map(telling, suspects)):
        lines = [_line(item, _per_person(item, parameters)) for item in suspects[:_MOST_LINES]]
        more = f", and so for {len(suspects) - len(lines)} more" * (len(suspects) > len(lines))
        yield Slip(
            f"Rates are per person, and {_line(suspects[0])} looks like a total flow: it is "
            f"multiplied by {suspects[0].sources[0]} again. If so, write {', '.join(lines)}{more}."
        )


def _has_factor(node: ex.Expression, state: str) -> bool:
    if not isinstance(node, ex.Call):
        return node == ex.Count(state)
    inside = [_has_factor(part, state) for part in node.arguments]
    rules = {"*": any(inside), "/": inside[0], "+": all(inside), "-": all(inside)}
    return rules.get(node.function, False)


def _per_person(item: Transition, parameters: Parameters) -> str:
    """Return the text of a rate over its source: with that struck out, if the value agrees."""
    state, text = item.sources[0], item.text
    name = rf"(?<![\w.]){re.escape(state)}(?!\w)"
    factor = re.compile(rf"\s*(?<!\*)\*\s*{name}|{name}\s*\*(?!\*)\s*")
    candidates = [text[: found.start()] + text[found.end() :] for found in factor.finditer(text)]
    generator = random.Random(0)
    point: dict[Any, float] = defaultdict(lambda: generator.uniform(0.1, 0.9))
    wanted = ex.evaluate(item.rate, point.__getitem__) / point[ex.Count(state)]
    for candidate in (*candidates[:_MOST_LINES], factor.sub("", text), re.sub(name, "1", text)):
        try:
            value = ex.evaluate(parameters.rate(candidate), point.__getitem__)
        except ScenarioError:
            continue
        if np.isclose(value, wanted, rtol=1e-9, atol=0):
            return candidate
    return f"({text}) / {state}"


def series_outside(
    rates: Iterable[ex.Expression], duration: float, values: Values, cities: Sequence[str]
) -> Iterator[str]:
    """Note the series that have no point within the run, in any city."""
    used = {p.name: p for rate in rates for p in ex.walk(rate) if isinstance(p, ex.Series)}
    for name, series in sorted(used.items()):
        curves = series.curves
        own = values[series.curve.name].ravel().astype(int) if series.curve else np.zeros(1, int)
        first, last = curves.times[curves.firsts[own]], curves.times[curves.firsts[own + 1] - 1]
        outside = np.flatnonzero((first < last) & ((first >= duration) | (last <= 0)))
        for city in () if series.period else outside[:1]:
            where = f" in {cities[city]!r}" * bool(series.curve)
            where += f" and {len(outside) - 1:,} more" * (len(outside) > 1)
            yield Slip(
                f"The series {name!r} lies outside the run{where}: its times are {first[city]:g} "
                f"to {last[city]:g} and the run's are 0 to {duration:g}, so its "
                f"{'first' if first[city] > 0 else 'last'} value is used throughout. Count its "
                "times from the start of the run or, for calendar years or dates, say when time 0 "
                "is, as in `start = 1950`."
            )


def missing_keys(disease: Disease, values: Values) -> Iterator[str]:
    """Note states that look latent, like vectors, reservoirs or dead, and deaths that wait."""
    infections = [item for item in disease.transitions if _is_infection(item, disease)]
    groups = _groups(disease)
    if found := [s for group in groups if _like_vectors(group, infections, disease) for s in group]:
        yield Slip(
            f"{', '.join(found)} look like vectors, but count as people in N and in the cases. If "
            f"they are, write {_key('vectors', disease.vectors, found)} in [disease], and take "
            "them out of `population`."
        )
    shed = [
        s for group in groups if _like_reservoir(group, infections, disease, values) for s in group
    ]
    if found := [state for state in shed if state in disease.living]:
        yield Slip(
            f"{', '.join(found)} looks like pathogen that cases shed, but counts as people. If it "
            f"is, write {_key('reservoirs', disease.reservoirs, found)} in [disease]."
        )
    if found := [state for state in shed if state not in disease.infected]:
        yield Slip(
            f"{', '.join(found)} passes infection on but is not listed as infected, so R0 and "
            f"extinction miss it. Write {_key('infected', disease.infected, found)} in [disease]."
        )
    if found := _like_latent(disease, infections, values):
        yield Slip(
            f"{', '.join(found)} looks latent but is not listed as infected, so falling ill counts "
            "as an import, and R0 and extinction miss those still to fall ill. Write "
            f"{_key('infected', disease.infected, found)} in [disease]."
        )
    if found := _like_the_dead(disease):
        yield Slip(
            f"{', '.join(found)} looks like the dead, but counts in N. If the dead meet nobody, "
            f"write {_key('dead', disease.dead, found)} in [disease]."
        )
    yield from _waiting_deaths(disease)


def _groups(disease: Disease) -> list[list[str]]:
    """Return the sets of states that transitions join. `*` strikes all alike, and joins none."""
    label = {state: state for state in disease.states}
    for item in disease.transitions:
        if item.target and len(item.sources) == 1:
            old, new = label[item.sources[0]], label[item.target]
            label = {state: new if mark == old else mark for state, mark in label.items()}
    groups = defaultdict(list)
    for state, mark in label.items():
        groups[mark].append(state)
    return list(groups.values())


def _like_vectors(group: list[str], infections: Sequence[Transition], disease: Disease) -> bool:
    """Say whether a group and its hosts infect only each other, by bites shared among the hosts.

    Two sexes also infect only each other, but each divides by the other, or both by everyone.
    """
    own = {*group}
    caught = [item for item in infections if item.target in own]
    given = [item for item in infections if _counts(item.rate) & own & {*disease.infected}]
    if not (caught and given) or not own <= {*disease.living} or any(i in caught for i in given):
        return False
    if not all(_counts(item.rate) & {*disease.cases} for item in caught):
        return False
    if all(map(_VECTOR.fullmatch, group)):
        return True
    first, second = (set().union(*(_divisors(i.rate) for i in side)) for side in (caught, given))
    return bool(first) and first == second and not first & {None, *own}


def _like_reservoir(
    group: list[str], infections: Sequence[Transition], disease: Disease, values: Values
) -> bool:
    """Say whether a group is filled only by births from cases, and infects without a case."""
    others = [state for state in disease.infected if state not in group]
    births = [i for i in disease.transitions if i.kind == "birth" and i.target in group]
    if disease.living[0] in group or any(item.target in group for item in infections):
        return False
    return any(needs_cases(item.rate, others, values) for item in births) and any(
        needs_cases(item.rate, [*others, *group], values)
        and not needs_cases(item.rate, others, values)
        for item in infections
    )


def _like_latent(disease: Disease, infections: Sequence[Transition], values: Values) -> list[str]:
    """Return the uninfected states that meeting cases leads to, and that lead on to illness."""
    changes = [i for i in disease.transitions if i.kind == "change"]
    unaided = [item for item in changes if not _counts(item.rate)]
    at_risk = {state for item in infections for state in item.sources}
    met = [i for i in changes if not at_risk & {*i.sources} and i.target not in disease.infected]
    after = {item.target for item in met if needs_cases(item.rate, disease.infected, values)}
    before, infected = {*disease.infected}, {*disease.infected}
    for _ in disease.states if after else ():
        after |= {i.target for i in unaided if after & {*i.sources}} - infected
        before |= {s for i in unaided if i.target in before for s in i.sources if s in after}
    return [state for state in disease.states if state in before - infected]


def _like_the_dead(disease: Disease) -> list[str]:
    transitions = disease.transitions
    if not any(None in _counts(item.rate) for item in transitions):
        return []
    left = {item.sources[0] for item in transitions if len(item.sources) == 1}
    ends = {item.target for item in transitions} - left - {*disease.infected}
    return [state for state in disease.living if state in ends and _DEAD.fullmatch(state)]


def _waiting_deaths(disease: Disease) -> Iterator[str]:
    """Note a death on a staged state's clock, unless it is written as a share of one rate."""
    deaths = [i for i in disease.transitions if i.kind != "change" or i.target in disease.dead]
    for state in (state for state, stages in disease.stages.items() if stages > 1):
        exits = [item for item in disease.transitions if disease.ends_stay(item, state)]
        others = [item for item in exits if item not in deaths]
        shared = set().union(*(ex.parameter_names(item.rate) for item in others))
        for item in (item for item in exits if others and item in deaths):
            background = state in disease.vectors or any(
                other.rate == item.rate and other.sources not in ((), (state,)) for other in deaths
            )
            if background or not (
                item.target in disease.dead or shared & ex.parameter_names(item.rate)
            ):
                yield (Slip if background else str)(
                    f"{_line(item)} waits for the last of the {disease.stages[state]} stages of "
                    f"{state}. If death can come at any stage, write "
                    f"{_line(item, prefix='any ')}."
                )


def vectors_in_population(disease: Disease, cities: dict[str, Any]) -> Iterator[str]:
    """Note a population that would leave more vectors than people if they were taken from it."""
    for name, city in cities.items() if disease.vectors else ():
        initial, people = city.get("initial", {}), city["population"]
        counts = [initial.get(state, 0) for state in disease.vectors]
        written = not any(isinstance(count, str) for count in (people, *counts))
        if written and disease.living[0] not in initial and people / 2 < sum(counts) < people:
            yield (
                f"{name!r} has {people:,.0f} people, and {sum(counts):,.0f} vectors on top. If its "
                f"population includes them, write `population = {people - sum(counts):.0f}`."
            )
            return


def _is_infection(item: Transition, disease: Disease) -> bool:
    healthy = not {*item.sources} <= {*disease.infected}
    return item.kind == "change" and healthy and item.target in disease.infected


def _counts(node: ex.Expression) -> set[str | None]:
    """Return the states that an expression counts, with None for N."""
    return {part.state for part in ex.walk(node) if isinstance(part, ex.Count | ex.Among)}


def _divisors(node: ex.Expression) -> set[str | None]:
    quotients = (p for p in ex.walk(node) if isinstance(p, ex.Call) and p.function == "/")
    return set().union(*(_counts(part.arguments[1]) for part in quotients))


def _line(item: Transition, rate: str | None = None, prefix: str = "") -> str:
    arrow = re.sub(r" \(\d+\)$", "", item.name)
    return f'"{prefix}{arrow} : {rate or item.text}"'


def _key(key: str, listed: Collection[str], more: Collection[str]) -> str:
    return f"`{key} = {json.dumps([*listed, *more], ensure_ascii=False)}`"

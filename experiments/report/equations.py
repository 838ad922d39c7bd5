"""A scenario's ODE in MathML, which browsers draw with no script and no font to fetch."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from html import escape

from abm import Scenario
from abm.scenario import expression as ex
from abm.scenario.disease import Rule
from abm.scenario.functions import FUNCTIONS

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly each form binds
_COUNTING = ex.Count | ex.Mix | ex.Contacts | ex.Among
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {name.title(): letter.upper() for name, letter in _GREEK.items() if letter in "γδθλσφψω"}


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _operator(sign: str) -> str:
    return f"<mo>{sign}</mo>"


def _bracketed(*parts: str) -> str:
    return _row(_operator("("), *parts, _operator(")"))


def _name(name: str, indices: Sequence[str] = ()) -> str:
    symbol = f"<mi>{escape(name)}</mi>"
    below = "".join(f"<mi>{index}</mi>" for index in indices)
    return f"<msub>{symbol}{_row(below)}</msub>" if below else symbol


def _sum_over(*indices: str) -> str:
    return f"<munder><mo>∑</mo>{_row(*map(_name, indices))}</munder>" if indices else ""


def _product(*factors: str) -> str:
    return _row('<mspace width="0.17em"></mspace>'.join(filter(None, factors)))


class Equations:
    """The equations for people who live in city h, are in city c and are in age group a.

    An index that the scenario has no use for is left out.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.trips = bool(scenario.routes.round_trip.any())
        self.moves = bool((~scenario.routes.round_trip).any())
        self.commuters = scenario.strata.has_commuters
        self.place = {"home": "h" if self.trips else "c", "city": "c", "age": "a"}
        self.place |= {"other": "o", "other_age": "b"}
        kept = {"home": self.trips, "city": len(scenario.cities) > 1, "age": bool(scenario.ages)}
        self.axes = [axis for axis in kept if kept[axis]]
        journeys, cities = scenario.journeys, len(scenario.cities)
        self.travellers = {state for journey in journeys for state in journey.states}
        self.visitors = {s for j in journeys if (j.target >= cities).any() for s in j.states}
        self.formulas = {
            name: formula
            for name, formula in scenario.parameters.written_out.items()
            if any(isinstance(part, _COUNTING) for part in ex.walk(formula))
            and any(name in ex.parameter_names(rule.rate) for rule in scenario.disease.rules)
        }

    def __iter__(self) -> Iterator[list[str]]:
        """Yield each equation as pieces, between which a line may break."""
        for number, (state, _) in enumerate(self.scenario.disease.compartments):
            place = self.place if "home" in self._axes(state) else self.place | {"home": "c"}
            people = self._people(number, place)
            parts = self._gains, self._losses, self._transport
            terms = [term for part in parts for term in part(number, place)]
            change = f"<mfrac>{_row('<mi>d</mi>', people)}{_row('<mi>d</mi><mi>t</mi>')}</mfrac>"
            yield _equation(change, terms)
        for name, formula in self.formulas.items():
            symbol = self._parameter(ex.Parameter(name), self.place)
            yield _equation(symbol, [("+", self._written(formula, self.place))])
        yield from self._travel()

    def legend(self) -> str:
        """Say in words what the indices and the symbols that the user did not write mean."""
        scenario, words = self.scenario, []
        kinds = {type(part) for rule in scenario.disease.rules for part in ex.walk(rule.rate)}
        if self.commuters:
            words.append(
                "A state with the indices h and c counts the people of group h who are in city c; "
                "with c alone, everyone present there. A group is a route's commuters, or the rest "
                "of a city's residents, and as a place h is its city. share is its part of that "
                "city's population."
            )
            words += [
                "Y is the X of a city who can move house: those at home, and commuters wherever "
                "they are."
            ] * self.moves
        elif self.trips:
            words.append(
                "A state with the indices h and c counts the residents of city h who are in city "
                "c; with c alone, everyone present there."
            )
        elif "city" in self.axes:
            words.append("The index c is the city.")
        if scenario.ages:
            words.append("The index a is the age group.")
        words += self._species()
        born = any(rule.kind in ("birth", "replace") for rule in scenario.disease.rules)
        if born and (self.trips or scenario.ages):
            words.append("A condition in square brackets is 1 if it holds, and otherwise 0.")
        if ex.Mix in kinds:
            words.append("mix is the matrix of contact weights between cities.")
        if ex.Contacts in kinds and len(scenario.layers.matrices) > 1:
            words.append(
                "contacts1, contacts2 and so on are the matrices of contacts between age groups: "
                "one for each weight."
            )
        elif ex.Contacts in kinds:
            words.append("contacts is the matrix of contacts between age groups.")
        if ex.Among in kinds:
            words.append("The index o is the home of the person who is met.")
        if len(scenario.disease.compartments) > len(scenario.states):
            words.append("A number in brackets above a state is its stage.")
        if self.trips or self.moves:
            words.append("The rates of travel are the routes', for the state X that travels.")
        if self.formulas:
            words.append("A parameter's formula holds unless a city or an intervention changes it.")
        if scenario.scale != 1:
            words.append(f"These are the equations at scale 1; this run has {scenario.scale:g}.")
        if scenario.interventions:
            words.append("They hold between interventions.")
        return " ".join(words)

    def _species(self) -> list[str]:
        disease = self.scenario.disease
        others = {"The dead": disease.dead, "Vectors": disease.vectors}
        others["Reservoirs"] = disease.reservoirs
        words = [f"{kind}: {', '.join(states)}." for kind, states in others.items() if states]
        return [*words, "N is the living people present." if words else "N is everyone present."]

    def _axes(self, state: str | None) -> list[str]:
        """Return a state's axes. Only people have an age, and what never visits is at home."""
        if state is None or state in self.scenario.disease.people:
            return self.axes
        kept = {"city", "home"} if state in self.visitors else {"city"}
        return [axis for axis in self.axes if axis in kept]

    def _people(self, compartment: int, place: dict[str, str]) -> str:
        disease = self.scenario.disease
        state, stage = disease.compartments[compartment]
        symbol = _name(state, [place[axis] for axis in self._axes(state)])
        if disease.stages[state] == 1:
            return symbol
        return f"<msup>{symbol}{_bracketed(f'<mn>{stage + 1}</mn>')}</msup>"

    def _flow(self, rate: ex.Expression, sources: Sequence[int], place: dict[str, str]) -> str:
        people = [self._people(source, place) for source in sources]
        whole = _bracketed(_operator("+").join(people)) if len(people) > 1 else "".join(people)
        factor = "" if rate == ex.ONE and people else self._written(rate, place, _PRODUCT)
        return _product(factor, whole)

    def _gains(self, compartment: int, place: dict[str, str]) -> Iterator[tuple[str, str]]:
        axes = self._axes(self.scenario.disease.compartments[compartment][0])
        groups: dict[tuple[str, ex.Expression], list[Rule]] = defaultdict(list)
        for rule in self.scenario.disease.rules:
            if rule.target == compartment and rule.kind != "ageing":
                groups[rule.name, rule.rate].append(rule)
        for (_, rate), rules in groups.items():
            sources = [rule.source for rule in rules if rule.source is not None]
            if rules[0].kind == "change":
                yield "+", self._flow(rate, sources, place)
                continue
            # A newborn is at home and in the first age group, wherever the one replaced was.
            only = ["[c = h]"] * ("home" in axes) + ["[a = 1]"] * ("age" in axes)
            summed = {"city": "k"} if "home" in axes and sources else {}
            summed |= {"age": "g"} if "age" in axes and sources else {}
            flow = self._flow(rate, sources, place | summed)
            marks = [f"<mtext>{text}</mtext>" for text in only]
            marks += [_name("share", "h")] * (self.commuters and "home" in axes and not sources)
            yield "+", _product(*marks, _sum_over(*summed.values()), flow)

    def _losses(self, compartment: int, place: dict[str, str]) -> Iterator[tuple[str, str]]:
        for rule in self.scenario.disease.rules:
            if rule.source == compartment and rule.kind != "ageing":
                yield "−", self._flow(rule.rate, [compartment], place)

    def _transport(self, compartment: int, place: dict[str, str]) -> Iterator[tuple[str, str]]:
        disease = self.scenario.disease
        if any(rule.kind == "ageing" and rule.source == compartment for rule in disease.rules):
            for sign, age in (("+", ",a−1"), ("−", "a")):
                people = self._people(compartment, place | {"age": age})
                yield sign, _product(_name("ageing", [age.lstrip(",")]), people)
        if disease.compartments[compartment][0] in self.travellers:
            yield "+", _row(_name("travel"), _bracketed(self._people(compartment, place)))

    def _travel(self) -> Iterator[list[str]]:
        def people(home: str, city: str) -> str:
            return _name("X", [(self.place | {"home": home, "city": city})[a] for a in self.axes])

        def flow(rate: str, ends: str, home: str, city: str) -> str:
            return _product(_name(rate, ends), people(home, city))

        def net(gain: str, loss: str) -> tuple[str, str]:
            return "+", _row(_sum_over("k"), _bracketed(gain, _operator("−"), loss))

        def travel(home: str, city: str) -> str:
            return _row(_name("travel"), _bracketed(people(home, city)))

        h = self.place["home"]
        terms = [net(flow("return", "hk", h, "k"), flow("leave", "hk", h, h))] * self.trips
        arriving = flow("move", f"k{h}", "k", "k")
        if self.commuters:
            movers = _name("Y", ["k", *self.place["age"] * ("age" in self.axes)])
            arriving = _product(_name("share", h), _name("move", f"k{h}"), movers)
        terms += [net(arriving, flow("move", f"{h}k", h, h))] * self.moves
        if terms:
            yield _equation(travel(h, h), terms)
        if self.trips:
            away = [("+", flow("leave", "hc", h, h)), ("−", flow("return", "hc", h, "c"))]
            if self.commuters and self.moves:
                leaving = _product(_sum_over("k"), flow("move", "hk", h, "c"))
                away.append(("−", _product("<mtext>[h commutes]</mtext>", leaving)))
            yield [*_equation(travel(h, "c"), away), "<mtext>&#160;when c ≠ h</mtext>"]

    def _written(self, node: ex.Expression, place: dict[str, str], within: int = _SUM) -> str:
        """Return an expression, in brackets if it binds less tightly than `within`."""
        text, binding = self._form(node, place)
        return _bracketed(text) if binding < within else text

    def _form(self, node: ex.Expression, place: dict[str, str]) -> tuple[str, int]:
        city = [place["city"]] * ("city" in self.axes)
        of_time = _bracketed(_name("t"))
        match node:
            case ex.Noise(name=name):
                return _row(_name(name), of_time), _ATOM
            case ex.Number(value):
                return f"<mn>{value:.12g}</mn>", _ATOM if value >= 0 else _SUM
            case ex.Parameter():
                return self._parameter(node, place), _ATOM
            case ex.Count(state):
                return _name(state or "N", city + list(place.get("met", ""))), _ATOM
            case ex.Time():
                return _name("t"), _ATOM
            case ex.Series(name, _, curve):
                return _row(_name(name, [place[curve.where]] if curve else []), of_time), _ATOM
            case ex.Call("+", (ex.Call("*", (ex.Parameter() as base, _)), ex.Parameter(name))) if (
                name == f"{base.name}(offset)"  # how `Parameters` writes out one that varies
            ):
                if base.name in self.formulas:
                    return self._named(base, place)
                return _row(self._parameter(base, place), of_time), _ATOM
            case ex.Call("*", (ex.Parameter() as base, _)) if base.name in self.formulas:
                return self._named(base, place)
            case ex.Call():
                return self._call(node, place)
        return self._summed(node, place), _SUM

    def _named(self, node: ex.Parameter, place: dict[str, str]) -> tuple[str, int]:
        """Return a parameter that holds counts; as its formula where they are one age group's."""
        if "met" in place:
            return self._form(self.formulas[node.name], place)
        return self._parameter(node, place), _ATOM

    def _summed(self, node: ex.Mix | ex.Contacts | ex.Among, place: dict[str, str]) -> str:
        if isinstance(node, ex.Among):
            axes = self._axes(node.state)
            over = ["o"] * ("home" in axes) + ["b"] * ("age" in axes)
            met = {"home": "o", "city": place["city"], "age": "b"}
            weight = _name(node.state or "N", [met[axis] for axis in axes])
            inner = place | {"other": "o" if "home" in axes else place["city"]}
        elif isinstance(node, ex.Mix):
            over = ["j" if place["city"] in "ck" else f"{place['city']}′"]
            weight, inner = _name("mix", [place["city"], *over]), place | {"city": over[0]}
        else:
            over = ["e" if "met" not in place else f"{place['met']}′"]
            number = str(node.part + 1) * (len(self.scenario.layers.matrices) > 1)
            weight = _name(f"contacts{number}", [place["age"], *over])
            inner = place | {"age": over[0], "met": over[0]}
        return _product(_sum_over(*over), weight, self._written(node.body, inner, _PRODUCT))

    def _parameter(self, node: ex.Parameter, place: dict[str, str]) -> str:
        parameters = self.scenario.parameters
        varies = parameters.axes(node) | parameters.axes(self.formulas.get(node.name, node))
        if "city" not in self.axes:
            varies &= {"age", "other_age"}
        letter = _GREEK.get(node.name, node.name)
        name = node.name if letter in (*parameters.needs, *self.scenario.states) else letter
        order = ("home", "other", "city", "age", "other_age")
        return _name(name, [place[axis] for axis in order if axis in varies])

    def _call(self, node: ex.Call, place: dict[str, str]) -> tuple[str, int]:
        def part(number: int, within: int = _SUM) -> str:
            return self._written(node.arguments[number], place, within)

        match node.function:
            case "+" | "-":
                sign = _operator(node.function.replace("-", "−"))
                open_sum = isinstance(node.arguments[0], ex.Mix | ex.Contacts | ex.Among)
                return _row(part(0, _PRODUCT if open_sum else _SUM), sign, part(1, _PRODUCT)), _SUM
            case "neg":
                return _row(_operator("−"), part(0, _PRODUCT)), _SUM
            case "*":
                left, right = part(0, _PRODUCT), part(1, _PRODUCT)
                dot = _operator("·") * right.replace("<mrow>", "").startswith(_NUMERALS)
                return _product(left, dot, right), _PRODUCT
            case "/":
                return f"<mfrac>{part(0)}{part(1)}</mfrac>", _POWER
            case "^":
                return f"<msup>{part(0, _ATOM)}{part(1)}</msup>", _POWER
        arguments = _operator(",").join(map(part, range(len(node.arguments))))
        if fences := FUNCTIONS[node.function].fences:
            return _row(_operator(fences[0]), arguments, _operator(fences[1])), _ATOM
        return _row(_name(node.function), _bracketed(arguments)), _ATOM


_NUMERALS = ("<mn>", "<mfrac><mn>", "<msup><mn>")  # after which 2 * 3 would read as 23


def _equation(left: str, terms: Sequence[tuple[str, str]]) -> list[str]:
    pieces = [f'<mo form="infix">{sign}</mo>{term}' for sign, term in terms] or ["<mn>0</mn>"]
    if terms and terms[0][0] == "+":
        pieces[0] = terms[0][1]
    return [left + _operator("=") + pieces[0], *pieces[1:]]

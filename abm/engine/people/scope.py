"""Which scenarios can have their people tracked, given traits, and traced to their infectors."""

from collections.abc import Collection, Iterator

from abm import limits
from abm.errors import ScenarioError, at
from abm.scenario import expression as ex
from abm.scenario.disease import Disease, Rule
from abm.scenario.expression import Expression
from abm.scenario.scenario import Scenario

_NO_AGENTS = "Simulate without agents."


def require_room(people: float, fix: str = _NO_AGENTS) -> None:
    """Refuse more people than can be tracked."""
    limits.require(people, limits.TRACKED_PEOPLE, "people to track", fix)


def require_trackable(scenario: Scenario, fix: str = _NO_AGENTS) -> None:
    """Refuse, without simulating, a scenario whose people cannot be tracked or traced."""
    with at(scenario.source):
        require_room(scenario.initial[scenario.strata.people].sum(), fix)
        disease = scenario.disease
        if "infectiousness" in scenario.traits and (rule := _nonlinear(disease, disease.cases)):
            raise ScenarioError(
                f"individuals.infectiousness: the rate of '{rule.name}' is not linear in cases, "
                f"so a case has no term of its own to scale. {_FIX}"
            )


def untraceable(scenario: Scenario) -> str | None:
    """Say why a scenario has no transmission tree, if it has none."""
    if rule := _nonlinear(scenario.disease, scenario.infected):
        return (
            f"the rate of '{rule.name}' is not a sum of one term for each case, so no one "
            f"case is the infector and there is no transmission tree. {_FIX}"
        )
    return None


_FIX = "If cases appear in it as part of the population, write that as N."


def _nonlinear(disease: Disease, sources: Collection[str]) -> Rule | None:
    passing = (rule for rule in disease.rules if rule.infection or rule.shedding)
    return next((rule for rule in passing if _degree(rule.rate, sources, disease) > 1), None)


def _degree(
    node: Expression, sources: Collection[str], disease: Disease, below: bool = False
) -> int:
    """Return 0 for an expression without `sources`, 1 if it is linear in them, and else more.

    A denominator, which is `below`, may count cases as heads. It may also hold vectors and
    reservoirs in any way, as in W / (K + W): their units are all alike.
    """
    if below and _counts_heads(node, disease):
        return 0
    if isinstance(node, ex.Call) and node.function == "/":
        top, bottom = node.arguments
        return _degree(top, sources, disease, below) + 2 * _degree(
            bottom, disease.cases, disease, True
        )
    inner = [_degree(part, sources, disease, below) for part in ex.children(node)]
    if isinstance(node, ex.Count | ex.Among):
        return int(node.state in sources) + 2 * sum(inner)
    if not isinstance(node, ex.Call) or node.function == "*":
        return sum(inner)
    return max(inner) * (1 if node.function == "+" else 2)


def _counts_heads(node: Expression, disease: Disease) -> bool:
    """Say whether a sum is a population, as S + I + R and N - Q are, and 1 + a * I is not."""
    terms = list(_addends(node))
    if len(terms) == 1:
        return isinstance(node, ex.Count) and disease.living == (node.state,)
    degrees = [_degree(term, disease.cases, disease, True) for _, term in terms]
    ill = [signed for signed, degree in zip(terms, degrees, strict=True) if degree]
    if not ill or max(degrees) > 1:
        return False
    if any(sign > 0 and _states(term) == [None] for sign, term in terms):
        return all(sign < 0 for sign, _ in ill)
    named = [state for _, term in ill for state in _states(term) if state in disease.cases]
    if len(named) > len(set(named)):
        return False
    if all(_states(term) for _, term in terms) and set(disease.living) <= set(named):
        return True
    well = {*disease.living} - {*disease.cases}
    others = [signed for signed in terms if signed not in ill]
    shapes = {(sign, _shape(term)) for sign, term in others if well & {*_states(term)}}
    return any((sign, _shape(term)) in shapes for sign, term in ill)


def _addends(node: Expression, sign: int = 1) -> Iterator[tuple[int, Expression]]:
    if isinstance(node, ex.Call) and node.function in ("+", "-"):
        yield from _addends(node.arguments[0], sign)
        yield from _addends(node.arguments[1], sign if node.function == "+" else -sign)
    else:
        yield sign, node


def _states(node: Expression) -> list[str | None]:
    return [part.state for part in ex.walk(node) if isinstance(part, ex.Count | ex.Among)]


def _shape(node: Expression) -> Expression:
    """Return a term with its states left blank, to compare how it weighs them."""

    def blank(part: Expression) -> Expression:
        if isinstance(part, ex.Among):
            return ex.Among(None, part.body)
        return ex.Count(None) if isinstance(part, ex.Count) else part

    return ex.rewrite(node, blank)

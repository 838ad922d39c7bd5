"""What can be told about a rate without running it."""

from collections.abc import Collection

import numpy as np

from abm.errors import ScenarioError
from abm.scenario import expression as ex
from abm.scenario.expression import Expression
from abm.scenario.parameters import Parameters, Values


def check_form(rate: Expression, parameters: Parameters, mixing: bool, contacts: bool) -> None:
    """Refuse sums and `other.` in places where they have no meaning."""
    if parameters.axes(rate) & {"other", "other_age"} or _stray_other(rate):
        raise ScenarioError("the rate uses another person's value. Put that inside among().")
    for part in ex.walk(rate):
        if not isinstance(part, ex.Mix | ex.Contacts | ex.Among):
            continue
        inside = {type(inner) for inner in ex.walk(part.body)}
        if isinstance(part, ex.Mix):
            if not mixing:
                raise ScenarioError("mix() has no weights. Add [mixing.matrix].")
            if ex.Mix in inside or "home" in parameters.axes(part.body):
                raise ScenarioError("mix() holds a home value or another mix(). Move that outside.")
        elif isinstance(part, ex.Contacts):
            if not contacts:
                raise ScenarioError("contacts() has no matrix. Add `contacts` to [ages].")
            if inside & {ex.Mix, ex.Contacts, ex.Among}:
                raise ScenarioError("contacts() holds another sum. Move that outside.")
        elif inside & {ex.Mix, ex.Contacts, ex.Among}:
            raise ScenarioError("among() holds another sum. Move that outside.")


def _stray_other(node: Expression) -> bool:
    if isinstance(node, ex.Parameter):
        return node.where == "other"
    return not isinstance(node, ex.Among) and any(map(_stray_other, ex.children(node)))


def negative_where(rate: Expression, values: Values, **index: np.ndarray) -> np.ndarray:
    """Return the constant factor of a rate where that makes it negative, and 0 elsewhere."""
    constant, rest = ex.factorise(rate)
    if not all(map(_keeps_sign, ex.walk(rest))):
        return np.zeros(())
    value = values.evaluate(constant, **index)
    return np.where(value < 0, value, 0.0)


def _keeps_sign(part: Expression) -> bool:
    if isinstance(part, ex.Call):
        return part.function in ("+", "*", "/")
    return isinstance(part, ex.Number | ex.Count | ex.Mix | ex.Contacts | ex.Among | ex.Time)


def needs_cases(node: Expression, infected: Collection[str], values: Values) -> bool:
    """Say whether an expression is certainly 0 while there is no case anywhere."""
    if isinstance(node, ex.Count):
        return node.state in infected
    if isinstance(node, ex.Among) and node.state in infected:
        return True
    if isinstance(node, ex.Mix | ex.Contacts | ex.Among):
        return needs_cases(node.body, infected, values)
    return _without_cases(node, infected, values) == 0


def _without_cases(node: Expression, infected: Collection[str], values: Values) -> float | None:
    """Return the one value that an expression has without cases, or None if it may vary."""
    if isinstance(node, ex.Number):
        return node.value
    if isinstance(node, ex.Parameter):
        array = values[node.name]
        return float(array.flat[0]) if (array == array.flat[0]).all() else None
    if isinstance(node, ex.Time | ex.Series):
        return None
    if not isinstance(node, ex.Call):
        return 0.0 if needs_cases(node, infected, values) else None
    parts = [_without_cases(part, infected, values) for part in node.arguments]
    if (node.function in ("*", "min") and 0 in parts) or (
        node.function in ("/", "^") and parts[0] == 0 and (node.function == "/" or parts[1] != 0)
    ):
        return 0.0
    if None in parts:
        return None
    with np.errstate(all="ignore"):
        return float(ex.FUNCTIONS[node.function](*parts))

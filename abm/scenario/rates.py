"""What can be told about a rate without running it."""

import math
from collections.abc import Collection

import numpy as np

from abm.errors import ScenarioError
from abm.scenario import expression as ex
from abm.scenario.expression import Expression
from abm.scenario.functions import FUNCTIONS, ZERO, Bounds
from abm.scenario.parameters import Parameters, Values

_NOT_NEGATIVE, _ANY = (0.0, math.inf), (-math.inf, math.inf)
_POSITIVE = (math.ulp(0.0), math.inf)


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
                by_age = ", or use contacts() for the matrix of ages" * bool(contacts)
                raise ScenarioError(f"mix() has no weights. Add [mixing.matrix]{by_age}.")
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
    if isinstance(node, ex.Parameter | ex.Noise):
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
    """Say whether an expression is certainly 0 while there is no case anywhere.

    A parameter whose value is NaN is taken to be unknown.
    """
    return _without_cases(node, infected, values) == ZERO


def _without_cases(node: Expression, infected: Collection[str], values: Values) -> Bounds:
    """Return bounds on an expression while there is no case. They may be loose."""
    if isinstance(node, ex.Noise):
        return _POSITIVE
    if isinstance(node, ex.Number):
        return node.value, node.value
    if isinstance(node, ex.Parameter | ex.Series):
        array = values[node.name] if isinstance(node, ex.Parameter) else node.curves.values
        return _ANY if np.isnan(array).any() else (float(array.min()), float(array.max()))
    if isinstance(node, ex.Count | ex.Among) and node.state in infected:
        return ZERO
    parts = [_without_cases(part, infected, values) for part in ex.children(node)]
    never_negative = all(low >= 0 for low, _ in parts)
    if not isinstance(node, ex.Call):
        return ZERO if parts == [ZERO] else _NOT_NEGATIVE if never_negative else _ANY
    function = FUNCTIONS[node.function]
    if ZERO in parts and function.vanishes and function.vanishes(*parts):
        return ZERO
    if all(low == high for low, high in parts):
        with np.errstate(all="ignore"):
            value = float(function(*(low for low, _ in parts)))
        return _ANY if math.isnan(value) else (value, value)
    keeps_sign = never_negative and function.sign == "keeps"
    return _NOT_NEGATIVE if keeps_sign or function.sign == "never negative" else _ANY

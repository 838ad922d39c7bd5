"""Keep the arms on one history until they differ, and say where that cannot be done.

A random number picks an event by its place in a list. The `lanes` kernel lists events in the order
of the file, and in another way once there are many. `tree` takes no notice of events that cannot
happen, so arms that `lanes` would list differently are all run on `tree`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm import Scenario
from abm.channels.table import Channels, build_channels
from abm.engine.lanes.loop import fits
from abm.engine.lanes.shape import MOST_UNGROUPED
from abm.errors import quoted
from abm.scenario import expression as ex
from odecheck.ode.meanfield import MeanField


def paired(arms: Mapping[str, Scenario], method: str) -> tuple[dict[str, Scenario], list[str]]:
    """Return the arms as they should be run, and notes on how closely they are paired."""
    scenarios, notes = dict(arms), []
    (base, first), *others = arms.items()
    if timed := [name for name, arm in others if _part_with_time(arm, first)]:
        notes.append(
            f"{_listed(timed)} from {quoted(base)} in a rate that changes with time, so the runs "
            "may part before that rate does. An intervention with `at` keeps them together."
        )
    if drawn := [name for name, arm in others if _noise(arm) != _noise(first)]:
        notes.append(
            f"{_listed(drawn)} from {quoted(base)} in the noise, so the runs may part at once. "
            "The intervals hold, but are wider."
        )
    if all(_layout(arm) == _layout(first) for _, arm in others):
        return scenarios, notes
    channels = {name: build_channels(arm, arm.values) for name, arm in arms.items()}
    events = _events(arms, channels)
    if method == "exact" and not _alike_in_lanes(arms, channels, events):
        scenarios = {name: arm.with_kernel("tree") for name, arm in arms.items()}
        notes.append(
            'The arms have different events, so all were run with kernel = "tree" to pair them.'
        )
    events = {name: events[name][_tree_order(channels[name])] for name in arms}
    if loose := [name for name, _ in others if not _same_order(events[base], events[name])]:
        notes.append(
            f"{_listed(loose)} from {quoted(base)} in the order of the states, transitions, cities "
            "or routes, so the runs may part at once. The intervals hold, but one order for all "
            "would narrow them."
        )
    return scenarios, notes


def _listed(names: list[str]) -> str:
    return f"{', '.join(map(quoted, names))} differ{'s' * (len(names) == 1)}"


def _layout(arm: Scenario) -> tuple[Any, ...]:
    """Return what decides the events and their order."""
    rules = [(rule.source, rule.target, rule.rate) for rule in arm.disease.rules]
    trips = [(j.source.tobytes(), j.target.tobytes(), j.rate, j.states) for j in arm.journeys]
    mixing = [part.tobytes() for part in arm.mixing.weights(arm.values)[:2]]
    return arm.kernel, arm.cities, arm.ages, arm.disease.compartments, rules, trips, mixing


def _noise(arm: Scenario) -> dict[str, tuple[float, set[float]]]:
    return {name: (own.every, set(own.sd.tolist())) for name, own in arm.noisy.items()}


def _part_with_time(one: Scenario, other: Scenario) -> bool:
    """Say whether two arms have the same rates at time 0, but not the same dependence on time."""
    if _timed(one) == _timed(other):
        return False
    rates = (MeanField(arm).rates(arm.initial.astype(float), 0.0) for arm in (one, other))
    first, second = (np.sort(own[own > 0]) for own in rates)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)


def _timed(arm: Scenario) -> list[Any]:
    """Return the rates that change with time, and the values that they read."""
    rates = [rate for _, rate, _ in arm._rates() if ex.is_timed(rate)]
    names = sorted(set().union(*map(ex.parameter_names, rates)))
    return [set(rates), *(arm.values[name].tobytes() for name in names)]


def _events(
    arms: Mapping[str, Scenario], channels: Mapping[str, Channels]
) -> dict[str, np.ndarray]:
    """Number each arm's channels by the strata that they join, alike in every arm."""
    known: list[dict[Any, int]] = [{}, {}, {}]
    rows = []
    for arm in arms.values():
        strata, labels = arm.strata, (arm.cities, arm.ages or [None], arm.disease.compartments)
        cities, ages, stages = (
            np.array([seen.setdefault(label, len(seen)) for label in own])
            for seen, own in zip(known, labels, strict=True)
        )
        # A commuter is at home or at work, so the far end and which of the two tell the pair.
        commutes = strata.workplace >= 0
        far = np.where(commutes, strata.workplace, strata.location)
        kind = commutes * (1 + (strata.location == far))
        parts = kind, cities[strata.residence], cities[far], ages[strata.age]
        rows.append(np.column_stack([*parts, stages[strata.compartment]]))
    keys = np.ravel_multi_index(tuple(np.concatenate(rows).T), [3, *map(len, known[:1] + known)])
    shared = np.unique(keys, return_inverse=True)[1]
    events = {}
    for name, own in zip(arms, np.split(shared, np.cumsum([*map(len, rows)])), strict=False):
        table, own = channels[name].table, np.append(own + 1, 0)  # NOBODY reads the last
        events[name] = own[table["source"]] * (len(keys) + 1) + own[table["target"]]
    return events


def _same_order(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(one[np.isin(one, other)], other[np.isin(other, one)])


def _tree_order(channels: Channels) -> np.ndarray:
    """Return the order in which `tree` lists channels: those with a constant rate come first."""
    return np.argsort(~channels.terms.is_one(channels.table["factor"]), kind="stable")


def _alike_in_lanes(
    arms: Mapping[str, Scenario], channels: Mapping[str, Channels], events: Mapping[str, np.ndarray]
) -> bool:
    """Say whether no arm would run on `lanes`, or all would and would pick events alike."""
    lanes = [arms[name].kernel != "tree" and fits(channels[name]) for name in arms]
    first, *others = events.values()
    if not all(lanes):
        return not any(lanes)
    if max(map(len, events.values())) > MOST_UNGROUPED:  # then they are picked group by group
        groups = {(np.diff(own.table["factor"]) != 0).tobytes() for own in channels.values()}
        return len(groups) == 1 and all(np.array_equal(first, own) for own in others)
    return all(_same_order(first, own) for own in others)

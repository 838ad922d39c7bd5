"""The DFE, F and V of many small systems at once, as stacks of dense matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from odecheck.algebra.graphs import closed_classes, fed_by_births
from odecheck.ode.aggregates import add_up, spread
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.linearisation import case_rates, transmitting


def _stack(row: np.ndarray, column: np.ndarray, value: np.ndarray, *shape: int) -> np.ndarray:
    """Return matrices [batch, *shape] from entries, leaving out those in a negative row."""
    kept = np.flatnonzero(row >= 0)
    cells = add_up(row[kept] * shape[1] + column[kept], value[:, kept], shape[0] * shape[1])
    return cells.reshape(len(value), *shape)


def _positions(members: np.ndarray, size: int) -> np.ndarray:
    """Return each stratum's position among `members`, or -1; and -1 for stratum -1."""
    position = np.full(size + 1, -1)
    position[members] = np.arange(len(members))
    return position


def _outflow(field: MeanField, rates: np.ndarray, members: np.ndarray, new: Any) -> np.ndarray:
    """Return the rates of leaving `members`, less those of moving between them unless `new`."""
    position, size = _positions(members, field.size), len(members)
    source, target = position[field.source], np.where(new, -1, position[field.target])
    # A newborn who replaces a person in the same stratum changes nothing.
    leaves = np.flatnonzero((source >= 0) & (source != target))
    enters = leaves[target[leaves] >= 0]
    flow, row = np.append(leaves, enters), np.append(source[leaves], target[enters])
    signs = np.repeat([1.0, -1.0], [len(leaves), len(enters)])
    adder = sparse.csr_array((signs, (row * size + source[flow], flow)), (size**2, len(source)))
    return (adder @ rates.T).T.reshape(len(rates), size, size)


def linear_limits(field: MeanField, rates: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """Return where people settle at constant `rates` [batch, flow]; None if they do not.

    All rows must have their zeros in the same places. This is a Markov chain: people pass through
    transient strata, and spread over each closed class by its stationary distribution.
    """
    size, used, rates = field.size, rates[0] > 0, np.asfortranarray(rates)
    source, target = field.source[used], field.target[used]
    label = closed_classes(source[source >= 0], target[source >= 0], size)
    closed, fed = label >= 0, fed_by_births(source, target, size)
    if (fed & closed).any():
        return None
    limit, held = np.zeros(start.shape), start
    if len(passing := np.flatnonzero(~closed)):
        births = np.flatnonzero(field.source < 0)
        inflow = add_up(field.target[births], rates[:, births], size)
        right = np.stack([start[:, passing], inflow[:, passing]], axis=-1)
        time = np.zeros(start.shape)
        solved = np.linalg.solve(_outflow(field, rates, passing, False), right)
        time[:, passing], limit[:, passing] = solved[..., 0], solved[..., 1] * fed[passing]
        moves = np.flatnonzero((field.source >= 0) & (field.target >= 0))
        moved = rates[:, moves] * time[:, field.source[moves]]
        held = start + add_up(field.target[moves], moved, size)
    for number in np.unique(label[closed & held.any(axis=0)]):
        members = np.flatnonzero(label == number)
        balance, right = (
            _outflow(field, rates, members, False),
            np.zeros((len(rates), len(members))),
        )
        balance[:, -1], right[:, -1] = 1.0, held[:, members].sum(axis=1)
        limit[:, members] = np.linalg.solve(balance, right[..., None])[..., 0]
    return limit


class Stacked(NamedTuple):
    """F as `arrivals @ exposure`, and V, each [batch, row, column] over the infected strata.

    One that is the same for the whole batch may have a batch axis of length 1.
    """

    arrivals: np.ndarray
    exposure: np.ndarray
    V: np.ndarray


def linearise_batch(
    field: MeanField, counts: np.ndarray, time: Any = 0.0, new: np.ndarray | None = None
) -> Stacked:
    """Linearise at the disease-free `counts` [batch, stratum]; see `linearise`."""
    infected = np.flatnonzero(field.scenario.strata.infected)
    batch, size, cells = len(counts), len(infected), field.aggregates.size
    position = _positions(infected, field.size)
    gains, new = field.infection | field.shedding, field.infection if new is None else new
    rates, response, nesting = field.slopes(counts, time)
    passed = transmitting(field, counts, rates)
    counted = sparse.diags_array(1.0 * passed) @ field.aggregates.tallies
    rates = case_rates(field, counts, rates, time)
    sensed = counted[:, infected].toarray()[None]
    if nesting:
        sensed = np.repeat(sensed, batch, axis=0)
    for row, column, value in nesting:  # each sum comes after those that it reads
        first, last = row.min(initial=cells), row.max(initial=-1) + 1
        if first < last:
            slope = _stack(row - first, column, value, last - first, cells)
            sensed[:, first:last] += slope @ sensed

    def gained(flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entered, arrivals = (
            np.where(flows, position[field.target], -1),
            np.zeros((batch, size, cells)),
        )
        for flow, column, value in response:
            if (entered[flow] >= 0).any():
                arrivals += _stack(entered[flow], column, spread(value, len(flow)), size, cells)
        kinds = np.flatnonzero(arrivals.any(axis=(0, 1)) & sensed.any(axis=(0, 2)))
        arrivals, exposure = arrivals[:, :, kinds], sensed[:, kinds]
        if not len(replacing := np.flatnonzero(flows & field.from_case)):
            return arrivals, exposure
        ends = entered[replacing], position[field.source[replacing]]
        return np.eye(size)[None], arrivals @ exposure + _stack(
            *ends, rates[:, replacing], size, size
        )

    shared = (rates == rates[:1]).all()
    transfer = _outflow(field, rates[:1] if shared else rates, infected, gains)
    if (gains & ~new).any():
        transfer = transfer - np.matmul(*gained(gains & ~new))
    return Stacked(*gained(new), transfer)

"""Other exact simulators, each set up to run a workload as fast as it can."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.timing import timed
from experiments.benchmarks.workloads import Reaction, Workload

# Runs a workload so many times up to a time, and returns each run's final watched total.
Runner = Callable[[int, float], np.ndarray]


def _watched(workload: Workload) -> list[str]:
    return [name for name in workload.initial if name[0] == workload.watched]


def _formula(reaction: Reaction) -> str:
    product = " * ".join([f"{reaction.rate:.20f}", *reaction.reactants])
    if not reaction.cases:
        return product
    return f"{product} * ({' + '.join(reaction.cases)}) / ({' + '.join(reaction.people)})"


def rebop(workload: Workload) -> Runner:
    """Use rebop's inner solver, with mass action where possible and the faster `sparse`."""
    import rebop

    solver, watched = rebop.Gillespie().gillespie, _watched(workload)
    for reaction in workload.reactions:
        rate = _formula(reaction) if reaction.cases else reaction.rate
        solver.add_reaction(rate, list(reaction.reactants), list(reaction.products), None)
    solver.set_init(workload.initial)

    def run(runs: int, until: float, sparse: bool) -> np.ndarray:
        totals = []
        for seed in range(runs):
            _, paths = solver.run(until, workload.outputs - 1, params={}, seed=seed, sparse=sparse)
            totals.append(sum([paths[name][-1] for name in watched]))
        return np.array(totals)

    def trial(sparse: bool) -> float:
        until = workload.peer_until / (1000 if workload.runs == 1 else 1)
        return timed(lambda: run(workload.runs // 16 + 1, until, sparse), 3)[0].seconds

    faster = min((False, True), key=trial)
    return lambda runs, until: run(runs, until, faster)


def gillespy2(workload: Workload) -> Runner:
    """Use GillesPy2's C++ solver, compiled beforehand."""
    import gillespy2

    # Its build runs `scons`, which is installed beside this Python.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, count) for name, count in workload.initial.items()])
    for number, reaction in enumerate(workload.reactions):
        sides = [{name: side.count(name) for name in side} for side in reaction[1:3]]
        formula = _formula(reaction)
        model.add_reaction(gillespy2.Reaction(f"r{number}", *sides, propensity_function=formula))
    model.timespan(np.linspace(0, workload.peer_until, workload.outputs))
    solver, watched = gillespy2.SSACSolver(model=model), _watched(workload)

    def run(runs: int, until: float) -> np.ndarray:
        results = solver.run(number_of_trajectories=runs, seed=1)
        return np.array([sum(path[name][-1] for name in watched) for path in results])

    return run


def _math(operator: str, parts: Any) -> str:
    return f"<apply><{operator}/>{''.join(parts)}</apply>"


def _sbml(workload: Workload) -> str:
    def names(species: tuple[str, ...]) -> list[str]:
        return [f"<ci>{name}</ci>" for name in species]

    def side(tag: str, species: tuple[str, ...]) -> str:
        listed = "".join(f'<speciesReference species="{name}"/>' for name in species)
        return f"<{tag}>{listed}</{tag}>"

    species = "".join(
        f'<species id="{name}" compartment="c" initialAmount="{count}" '
        'hasOnlySubstanceUnits="true"/>'
        for name, count in workload.initial.items()
    )
    reactions = ""
    for number, reaction in enumerate(workload.reactions):
        factors = [f"<cn>{reaction.rate:.20f}</cn>", *names(reaction.reactants)]
        if reaction.cases:
            sums = (_math("plus", names(part)) for part in (reaction.cases, reaction.people))
            factors.append(_math("divide", sums))
        reactions += (
            f'<reaction id="r{number}" reversible="false">'
            f"{side('listOfReactants', reaction.reactants)}"
            f"{side('listOfProducts', reaction.products)}<kineticLaw>"
            f'<math xmlns="http://www.w3.org/1998/Math/MathML">{_math("times", factors)}</math>'
            "</kineticLaw></reaction>"
        )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfReactions>{reactions}</listOfReactions>"
        "</model></sbml>"
    )


def libroadrunner(workload: Workload) -> Runner:
    """Use libroadrunner's Gillespie integrator."""
    import roadrunner

    solver = roadrunner.RoadRunner(_sbml(workload))
    solver.setIntegrator("gillespie")
    solver.integrator.seed, solver.integrator.variable_step_size = 1, False
    solver.selections = _watched(workload)

    def run(runs: int, until: float) -> np.ndarray:
        totals = []
        for _ in range(runs):
            solver.reset()
            totals.append(np.sum(solver.simulate(0, until, workload.outputs)[-1]))
        return np.array(totals)

    return run


# Each peer, the share of a workload's runs that it does, and the most reactions it is given.
PEERS: dict[str, tuple[Callable[[Workload], Runner], float, int]] = {
    "rebop": (rebop, 1, 10**6),
    "gillespy2": (gillespy2, 1 / 4, 1000),
    "libroadrunner": (libroadrunner, 1 / 4, 1000),
}

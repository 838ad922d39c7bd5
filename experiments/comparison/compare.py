"""Run the arms of a comparison."""

from collections.abc import Mapping
from contextlib import ExitStack

from numpy.typing import ArrayLike

from abm import Scenario, limits
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, at, quoted
from abm.progress import Progress, stages
from abm.results.columns import Columns
from abm.scenario.arguments import ScenarioLike, as_scenario, output_times
from experiments import cluster
from experiments.comparison.arm import Arm
from experiments.comparison.pairing import paired
from experiments.comparison.result import Comparison, caveats
from experiments.pools import remote
from experiments.pools.chunks import require_runs
from odecheck.epidemic.major import major_size


def compare(
    arms: Mapping[str, ScenarioLike],
    replicates: int = 1000,
    seed: int | None = None,
    times: ArrayLike | None = None,
    workers: int | None = None,
    *,
    until: float | None = None,
    method: str = "exact",
    major: int | None = None,
    trajectories: bool = True,
    ode: bool = True,
    scheduler: remote.Scheduler = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run several scenarios on the same random numbers, and compare each with the first.

    Replicate k is the same history in every arm until the arms first differ.

    Args:
        arms: Two or more scenarios, files or shipped names, each under a name of your own.
        replicates: The runs of each arm.
        seed: Drawn, and recorded in the result, if None.
        times: When to record; every arm ends at the last.
        workers: Threads on this machine, or processes with `scheduler="local"`.
        until: In place of `times`, 101 times up to this; by default the first arm's duration.
        method: "exact", or an approximation: "averaged" or "leap".
        major: The new infections that make an outbreak major; by default the first arm's own size.
        trajectories: False keeps only what `abm.summarise` does, for large networks.
        ode: False never solves the ODE, which is slow for large networks with triggers.
        scheduler: A `dask.distributed.Client`, a scheduler's address, or "local".
        progress: Called now and then with the work done and the whole of it.

    Returns:
        Each arm's `runs`, and their differences from the first, with paired intervals.

    Example:
        >>> import abm, experiments
        >>> town = abm.load("sir")
        >>> arms = {"nothing": town, "masks": town.with_values({"beta": 0.2})}
        >>> round(experiments.compare(arms, 200, seed=1).averted("masks").value, -1)
        140.0
    """
    scenarios, pairing = paired(_checked(arms, replicates, method), method)
    first = next(iter(scenarios.values()))
    grid, seed = output_times(first, times, until), choose_seed(seed)
    size = major_size(first, major)
    if not grid[-1]:
        raise ScenarioError("the arms would end at time 0. Give a later time.")
    if trajectories:
        needed = trajectory_bytes(scenarios, replicates, len(grid))
        fix = "Ask for fewer replicates or times, or give trajectories=False."
        limits.require(needed, limits.OUTPUT_BYTES, "bytes of output", fix)
    run, found = cluster.simulate if trajectories else cluster.summarise, {}
    with ExitStack() as stack:
        if scheduler is not None:
            scheduler = stack.enter_context(remote.connect(scheduler, workers)).client
        for name, report in stages(progress, list(scenarios)):
            with at(f"arm {quoted(name)}"):
                runs = run(
                    scenarios[name],
                    replicates,
                    seed,
                    grid,
                    workers,
                    method=method,
                    scheduler=scheduler,
                    progress=report,
                )
            found[name] = Arm(runs, size, ode)
    notes = (*caveats(found, own_end=times is not None or until is not None), *pairing)
    return Comparison(_arms=found, scenario=first, seed=seed, notes=notes)


def trajectory_bytes(arms: Mapping[str, Scenario], replicates: int, points: int) -> int:
    """Return the memory that the trajectories of all the arms would take."""
    return 8 * replicates * points * sum(Columns(arm).width for arm in arms.values())


def _checked(arms: Mapping[str, ScenarioLike], replicates: int, method: str) -> dict[str, Scenario]:
    """Load every arm and refuse what any would, before the first is run."""
    if not isinstance(arms, Mapping) or len(arms) < 2:
        raise ScenarioError(
            'a comparison needs two arms or more. Name them, as {"nothing": a, "campaign": b}.'
        )
    require_runs(whole_number(replicates, "replicates", 2), method, None)
    scenarios = {}
    for name, given in arms.items():
        if not isinstance(name, str) or not name.strip():
            raise ScenarioError(f"an arm is called {quoted(name)}. Give it a name, as text.")
        with at(f"arm {quoted(name)}"):
            scenarios[name] = scenario = as_scenario(given)
            require_runs(replicates, method, scenario)
            if not any(rule.reported for rule in scenario.disease.rules):
                raise ScenarioError(
                    f"{scenario.source}: no transition infects a person, so there is nothing to "
                    "avert. List the infected states in disease.infected."
                )
    if len(units := {arm.time_unit for arm in scenarios.values()} - {""}) > 1:
        raise ScenarioError(
            f"the arms count time in {' and '.join(map(quoted, sorted(units)))}. "
            "Give them all one time_unit."
        )
    return scenarios

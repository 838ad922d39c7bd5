"""Times to extinction, from runs of which some were still going when they were stopped."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import abm
from abm import estimates
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, quoted
from abm.estimates import Estimate, wilson
from abm.progress import Progress
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.extinction import budget as budgets
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.precision import half_width, sample
from odecheck.extinction.tables import columns, estimates_frame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExtinctionTimes(outcomes.Simulated):
    """When each run first had no case. A run that still had some at `until` is censored.

    `outcomes` has a row a run, and `times` is its `extinction_time`, infinite if censored. Every
    run is censored at the same time, so the Kaplan-Meier curve is the plain share of runs still
    going and its intervals are binomial.
    """

    outcomes: pd.DataFrame
    until: float

    @property
    def times(self) -> np.ndarray:
        """The time of extinction in each run; infinite if it had not come by `until`."""
        return self.outcomes["extinction_time"].to_numpy()

    @property
    def censored(self) -> int:
        """The number of runs that were still going at `until`."""
        return int(np.isinf(self.times).sum())

    @property
    def extinct(self) -> Estimate:
        """The share of runs that died out by `until`."""
        return wilson(len(self.times) - self.censored, len(self.times))

    @property
    def eliminated(self) -> Estimate:
        """The share in which infection had ended for good, with no import still to come."""
        ended = np.isfinite(self.outcomes["elimination_time"])
        return wilson(int(ended.sum()), len(ended))

    @property
    def restricted_mean(self) -> Estimate:
        """The mean of the time capped at `until`: a lower bound on the mean if any is censored."""
        capped, ended = estimates.mean(np.minimum(self.times, self.until)), self.extinct
        if not ended.value:  # a sample without spread does not show that no run could have ended
            return Estimate(self.until, self.until * (1 - ended.high), self.until)
        # When few runs end, or few last, Student's interval is too narrow for how many might.
        saved = (self.until - capped.value) / ended.value
        low = min(capped.low, self.until - saved * ended.high) if self.censored else capped.low
        high = max(capped.high, self.until - saved * ended.low) if self.censored else capped.high
        return Estimate(capped.value, max(low, 0.0), min(high, self.until))

    def quantile(self, share: float = 0.5) -> Estimate:
        """Return the time by which `share` of runs die out; infinite where that is past `until`.

        The interval is between two order statistics, and assumes nothing of the distribution.
        """
        if not 0 < share < 1:
            raise ScenarioError(f"the share is {quoted(share)}. Give one between 0 and 1.")
        return estimates.quantile(self.times, share).within(0.0)

    def survival(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the share of runs still going at each time, with Wilson's interval."""
        if times is None:
            times = np.linspace(0, min(self.until, self.times.max() or self.until), 201)
        grid = requirements.times(times)
        if self.censored and grid.max() > self.until:
            raise ScenarioError(
                f"the runs say nothing of times after {self.until:g}. Raise `until`."
            )
        size = len(self.times)
        going = size - np.searchsorted(np.sort(self.times), grid, side="right")
        rows = [columns("survival", wilson(int(count), size)) for count in going]
        return pd.DataFrame(rows).assign(time=grid)[["time", *rows[0]]]

    def _table(self) -> pd.DataFrame:
        """Return the share that died out and the typical times, with intervals."""
        capped = f" capped at {self.until:g}" if self.censored else ""
        rows = {
            f"share extinct by {self.until:g}": self.extinct,
            "median time": self.quantile(0.5),
            "time by which 90% are extinct": self.quantile(0.9),
            f"mean time{capped}": self.restricted_mean,
        }
        if self.scenario.last_import > -math.inf:
            rows |= {
                "share eliminated for good": self.eliminated,
                "fade-outs a run": estimates.mean(self.outcomes["fadeouts"]),
                "reintroductions a run": estimates.mean(self.outcomes["reintroductions"]),
            }
        return estimates_frame(rows)


def extinction_times(
    scenario: ScenarioLike,
    replicates: int = 1000,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    precision: float | None = None,
    simulate: outcomes.Simulate | None = None,
    method: str = "exact",
    budget: float = math.inf,
    progress: Progress | None = None,
) -> ExtinctionTimes:
    """Simulate from the scenario's own start, stopping each run when its infection ends.

    With `precision`, runs are added until the survival curve's interval is within that of its
    centre at every time. `simulate` stands in for `abm.simulate`, to use a cluster.

    Args:
        scenario: The model.
        replicates: The number of runs.
        seed: The root of the random numbers; chosen and recorded if None.
        until: The time at which runs stop; by default the scenario's duration.
        workers: The number of threads, which does not change the result.
        precision: The widest half-width wanted.
        simulate: A function with the arguments of `abm.simulate`.
        method: "exact", or an approximation of `abm.simulate`: "averaged" or "leap".
        budget: The most events to simulate in all, past which the call is refused.
        progress: Called now and then with the runs done and their total.

    Returns:
        Each run's first time with nothing infected, with `survival()` and `quantile()`.

    Example:
        >>> import abm
        >>> town = abm.load("sir").with_values({"population": 50, "initial.I": 1})
        >>> extinction_times(town, replicates=100, seed=1, until=1000).censored
        0
    """
    scenario = as_scenario(scenario)
    requirements.require_cases(scenario)
    end, root = requirements.horizon(scenario, until), choose_seed(seed)
    size, purse = whole_number(replicates, "replicates", 1), budgets.Budget(scenario, budget)
    run = simulate or abm.simulate
    run = run if method == "exact" else partial(run, method=method)  # a stand-in may have its own

    def draw(span: range, report: Progress) -> pd.DataFrame:
        with purse.making(span, size) as left:
            rows, events = outcomes.gather(scenario, span, root, end, workers, run, left, report)
            purse.spend(events)
        return rows

    def widest(batches: list[pd.DataFrame]) -> float:
        size = sum(map(len, batches))
        ended = sum(int(np.isfinite(batch["extinction_time"]).sum()) for batch in batches)
        return half_width(wilson(min(ended, size // 2), size))

    batches, notes = sample(
        draw,
        widest,
        replicates,
        precision,
        outcomes.chunk_size(scenario),
        first=budgets.trial_runs(size),
        progress=progress,
    )
    table = pd.concat(batches, ignore_index=True)
    method = batches[0].attrs["method"]
    notes += requirements.import_notes(scenario) + outcomes.label(scenario, method, end)
    return ExtinctionTimes(
        scenario=scenario, seed=root, notes=notes, outcomes=table, until=end, method=method
    )

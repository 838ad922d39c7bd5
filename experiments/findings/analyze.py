"""The report of `fadeout analyze`, put together one analysis at a time."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import odecheck
from abm import Scenario, ScenarioError, estimates
from abm.errors import RateError, reason
from abm.progress import Progress, stages
from experiments.findings import triggers
from experiments.plots import theory as plots
from experiments.report import Figure, Report, Table
from experiments.text import counted, moment, number
from odecheck.endemic.equilibrium import Equilibrium, Search
from odecheck.epidemic.size import DIES_OUT
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import tallies
from odecheck.parametric.bifurcation import Diagram, as_frame
from odecheck.parametric.elasticities import parameter_keys
from odecheck.parametric.thresholds import scan
from odecheck.reproduction import start
from odecheck.reproduction.disease_free import city_table, disease_free_state
from odecheck.reproduction.invasion import (
    Invasion,
    invasion,
    person_to_person,
    with_interventions,
    without_people,
)
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.timeline import repeats
from odecheck.scope import noise_notes

MOST_CITIES = 100  # for which each city's own parameters get an elasticity


class Analysis:
    """Collects findings, tables and figures. Each method adds one analysis."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._field = scenario, MeanField(scenario)
        self.findings: list[str] = []
        self.tables: list[Table] = []
        self.figures: list[Figure] = []
        self.notes: list[str] = []
        self.data: dict[str, Any] = {}
        self.seed: int | None = None
        self._endemic: list[Equilibrium] | None = None

    def report(self) -> Report:
        """Return everything found so far."""
        finding, parts = " ".join(self.findings), (self.tables, self.figures, self.notes, self.data)
        return Report("Deterministic theory", finding, *parts, self.scenario, self.seed)

    @contextmanager
    def if_it_applies(self, into: list[str] | None = None) -> Iterator[None]:
        """Keep the reason why an analysis does not apply, as a note. A faulty rate still stops."""
        try:
            yield
        except RateError:
            raise
        except ScenarioError as error:
            why = reason(error, self.scenario.source)
            if (why := why[0].upper() + why[1:]) not in self.findings:
                (self.notes if into is None else into).append(why)

    def _time(self, time: float) -> str:
        return moment(time, self.scenario.time_unit, digits=4)

    def _caption(self) -> str:
        left_out = (
            f" Tallies of the dead ({', '.join(dead)}) are left out."
            if (dead := tallies(self.scenario))
            else ""
        )
        everyone = self.scenario.strata.people.all()
        return f"{'People' if everyone else 'Counts'}, by where they are.{left_out}"

    def _per_time(self) -> str:
        return f"per {self.scenario.time_unit or 'unit of time'}"

    def basics(self) -> None:
        """Add R0, the DFE and its stability, and each city's R0 alone."""
        scenario, theory = self.scenario, None
        self.data |= dict.fromkeys(("r0", "stable", "growth_rate", "period", "r_at_start"))
        with self.if_it_applies(self.findings):
            theory = invasion(self._field)
        constant = theory if isinstance(theory, NextGeneration) else None
        if theory:
            self._invasion(theory)
        elif scenario.infected:
            with suppress(ScenarioError):
                self.data["r_at_start"] = first = start.at_start(self._field).r0
                self.findings.append(f"At the start the reproduction number is {first:.4g}.")
        with self.if_it_applies():
            counts = constant.dfe if constant else disease_free_state(self._field)
            table = city_table(scenario, scenario.strata.by_location(counts))
            title = "Disease-free equilibrium (DFE)"
            self.tables.append(Table("dfe", title, table, self._caption()))
        if constant and len(scenario.cities) > 1:
            self._alone()
        if scenario.interventions:
            self.notes.append(
                "R0, the DFE and the other equilibria leave out the interventions: they are for "
                "the values in force before any. The ODE's outbreak includes them."
                + " --interventions adds the periodic R0 of those that repeat."
                * any(map(repeats, scenario.interventions))
            )
        self.notes += noise_notes(scenario)
        if scenario.traits:
            self.notes.append(
                "The theory gives everyone the mean infectiousness and susceptibility. Differences "
                "between people are beyond the ODE: run the agents to see their effect."
            )

    def with_interventions(self) -> None:
        """Add the periodic R0 with the interventions that repeat."""
        theory, notes = with_interventions(self._field)
        r0, growth, period = theory.r0, theory.growth_rate, getattr(theory, "period", None)
        self.data["with_interventions"] = {"r0": r0, "growth_rate": growth, "period": period}
        trend = f"{'grow' if growth > 0 else 'fall'} at a mean rate of {abs(growth):.4g}"
        self.findings.append(
            f"With the interventions that repeat, the periodic R0, over a period of {period:g}, is "
            f"{r0:.7g}" + f": a few cases {trend} {self._per_time()}" * math.isfinite(growth) + "."
        )
        self.notes += [f"The periodic {note}" for note in notes]

    def labelled_r0(self, theory: Invasion) -> None:
        """Add R0, with what it includes and leaves out."""
        r0, period = theory.r0, getattr(theory, "period", None)
        name = f"The periodic R0, over a period of {period:g}, is" if period else "R0 ="
        value = "infinity (while cases are few, some never end)" if math.isinf(r0) else f"{r0:.7g}"
        left_out = {"imports": theory.imports, "interventions": self.scenario.interventions}
        without = " or ".join(word for word, present in left_out.items() if present)
        self.findings.append(f"{name} {value}{f', without {without}' * bool(without)}.")
        self._meaning(theory)

    def _invasion(self, theory: Invasion) -> None:
        self.labelled_r0(theory)
        r0, period = theory.r0, getattr(theory, "period", None)
        growth, marginal = theory.growth_rate, abs(r0 - 1) < 1e-9
        self.data |= {"r0": r0, "stable": None if marginal else r0 < 1, "growth_rate": growth}
        self.data |= {"period": period, "imports": theory.imports}
        if marginal:
            self.findings.append("The disease-free state is on the threshold of stability.")
        else:
            state, trend = ("stable", "fall") if r0 < 1 else ("unstable", "grow")
            self.findings.append(
                f"The disease-free state is {state}: a few cases {trend} at a "
                f"{'mean ' * bool(period)}rate of {abs(growth):.4g} {self._per_time()}."
            )
        if theory.imports:
            self.notes.append(
                "Infection goes on with no case present. R0 and the DFE leave those imports out, "
                "so cases keep appearing whatever R0 is."
            )

    def _meaning(self, theory: Invasion) -> None:
        """Say which question R0 answers, and answer its neighbours."""
        self.data["r0_includes"] = shares = start.protected(theory)
        if shares:
            where = " and ".join(
                f"{100 * share:.3g}% in {state}" for state, share in shares.items()
            )
            self.findings.append(
                f"It includes protection, as by vaccination or past infection: of the people at "
                f"the disease-free state, {where} are infected less readily or not at all."
            )
        if self.scenario.disease.vectors:
            self.data["r0_person_to_person"] = whole = person_to_person(theory)
            self.data["r0_without_people"] = alone = without_people(theory)
            self.findings.append(
                "That is for one generation, of people or of vectors"
                + (
                    ". The vectors keep the infection without people, with a reproduction number "
                    f"of {alone:.7g} among themselves, so there is none from person to person."
                    if whole is None
                    else f"; from person to person the reproduction number is {whole:.7g}."
                )
            )
        if (first := start.starting_number(theory)) is not None:
            self.data["r_at_start"] = first
            self.findings.append(start.contrast(theory, first))

    def _alone(self) -> None:
        try:
            alone = odecheck.r0_alone(self.scenario)
        except ScenarioError:
            self.notes.append(
                "Cut off from the others, some city's population does not settle or a rate there "
                "is undefined, so each city's R0 alone is not given."
            )
            return
        caption = "With no travel, and no mixing with other cities."
        title = "Each city's R0 alone"
        self.tables.append(Table("r0_alone", title, alone.to_frame(), caption, rank="R0 alone"))

    def outbreak(self, until: float) -> None:
        """Add the ODE's peak and infections up to a time, and its final size if it has one."""
        scenario = self.scenario
        if scenario.last_import < 0 and not scenario.initial[scenario.strata.infected].any():
            if scenario.infected:
                self.notes.append("The scenario starts with no case, so the ODE has no outbreak.")
        else:
            found = odecheck.outbreak(scenario, until)
            course = f"are highest, at {number(found.peak)}, at {self._time(found.peak_time)}"
            if found.peak_time >= until * (1 - 1e-9):
                course = f"reach {number(found.peak)} and have not passed a peak"
            self.findings.append(
                f"In the ODE, cases {course}, and there are {number(found.infections)} new "
                f"infections by {self._time(until)}."
            )
            self.findings += triggers.in_the_ode(found)
            table = found.by_city.copy()
            names = ("until", "infections", "peak", "peak_time", "left")
            self.data["outbreak"] = {name: getattr(found, name) for name in names}
            if scenario.interventions:
                self.data["outbreak"] |= {"acted": [*found.acted], "moved": [*found.moved]}
            self.data["final_size"] = None
            with self.if_it_applies():
                whole = odecheck.final_size(scenario)
                self.findings.append(f"The final size is {number(whole.infections)}.")
                self.findings += ["The population dies out."] * (DIES_OUT in whole.notes)
                table["final_size"] = whole.by_city["infections"]
                self.data["final_size"] = whole.infections
            caption = f"Up to {self._time(until)}, by location; `left` is the cases at that time."
            title = "The ODE's outbreak"
            self.tables.append(Table("outbreak_by_city", title, table, caption, rank="infections"))
        times = np.linspace(0, until, 401)
        self.figures.append(
            Figure(
                "ode",
                "The solution of the ODE, summed over cities.",
                lambda: plots.plot_solution(odecheck.solve(scenario, times)),
            )
        )

    def equilibria(self) -> None:
        """Add the equilibria and their stability."""
        search = Search(self._field)
        found = search.everything()
        self._endemic = endemic = [state for state in found if state.endemic]
        stable = sum(state.stable for state in endemic)
        if endemic:
            amount = counted(len(endemic), "endemic equilibrium", "endemic equilibria")
            verdict = f"{stable} stable" if endemic[1:] else "stable" if stable else "unstable"
            self.findings.append(f"There {'are' if endemic[1:] else 'is'} {amount} ({verdict}).")
        if search.bistable:
            self.findings.append(f"Warning: {search.notes.pop(0)}")
        self.notes += search.notes
        self.data["bistable"] = search.bistable
        if not found:
            return
        rows = [
            (e.kind, e.cases, e.stable, e.eigenvalue.real, e.eigenvalue.imag, e.continuum)
            for e in found
        ]
        numbers = pd.RangeIndex(1, len(found) + 1, name="equilibrium")
        columns = ["kind", "cases", "stable", "growth", "frequency", "continuum"]
        caption = (
            "Growth and frequency are the real and imaginary parts of the eigenvalue that decides "
            "stability. Of a continuum, one member is listed."
        )
        self.tables.append(
            Table("equilibria", "Equilibria", pd.DataFrame(rows, numbers, columns), caption)
        )
        if endemic:
            frames = {n: e.to_frame() for n, e in zip(numbers, found, strict=True) if e.endemic}
            table = pd.concat(frames, names=["equilibrium"])
            self.tables.append(Table("endemic", "Endemic equilibria", table, self._caption()))

    def sensitivity(self, progress: Progress) -> None:
        """Add the elasticities of R0, the DFE and the endemic equilibrium."""
        scenario, cities = self.scenario, len(self.scenario.cities)
        keys = parameter_keys(scenario, by_city=1 < cities <= MOST_CITIES)
        if cities > MOST_CITIES:
            self.notes.append(
                f"With over {MOST_CITIES} cities, elasticities are for a change in all at once. "
                "For single cities, use odecheck.sensitivity(scenario, parameters=[...])."
            )
        titles = {"r0": "R0", "dfe": "the DFE", "endemic": "the endemic equilibrium"}
        if self._endemic == []:
            del titles["endemic"]
        for (of, title), advance in stages(progress, list(titles.items())):
            with self.if_it_applies():
                found = odecheck.sensitivity(scenario, of, keys, advance)
                self.notes += found.attrs["notes"]
                self._elasticities(of, f"Elasticities of {title}", found)

    def _elasticities(self, of: str, title: str, found: Any) -> None:
        caption = "The percentage change for 1% more of a parameter, largest first."
        if of == "r0":
            draw = partial(plots.plot_elasticities, found)
            self.figures.append(Figure("elasticities", "The largest elasticities of R0.", draw))
            table = found.to_frame()
        else:
            table = found.melt(ignore_index=False, value_name="elasticity")
            table = table[table["elasticity"].fillna(0) != 0]
            caption += " Those that are 0 or undefined are left out."
        table = table.sort_values("elasticity", key=abs, ascending=False, kind="stable")
        self.tables.append(Table(f"elasticities_{of}", title, table, caption, rows=15))

    def threshold(self, name: str, between: tuple[float, float]) -> None:
        """Add the values of a parameter at which R0 = 1."""
        found = scan(self.scenario, name, between)
        self.findings.append(str(found))
        listed = self.data.setdefault("thresholds", {})
        listed[name] = found.roots
        draw = partial(plots.plot_r0_curve, found.values, found.r0, name, found.roots)
        self.figures.append(Figure(f"threshold_{len(listed)}", f"R0 against {name}.", draw))

    def bifurcation(self, name: str, between: tuple[float, float]) -> None:
        """Add the bifurcation diagram along a parameter."""
        diagram = Diagram(self.scenario, name, between)
        table = as_frame(diagram)
        self.notes += diagram.notes
        special = table.loc[table["point"] != "", ["point", "value", "cases"]].reset_index(
            drop=True
        )
        places = [f"{row.point} at {row.value:.7g}" for row in special.itertuples()]
        self.findings.append(f"Bifurcations along {name}: {', '.join(places) or 'none'}.")
        self.tables.append(Table("bifurcation", f"Equilibria along {name}", table, show=False))
        if places:
            self.tables.append(Table("bifurcation_points", f"Bifurcations along {name}", special))
        draw = partial(plots.plot_bifurcation, table, name)
        self.figures.append(Figure("bifurcation", f"Equilibria against {name}.", draw))

    def grid(self, axes: Mapping[str, Any], progress: Progress) -> None:
        """Add R0 at every combination of some values."""
        table = odecheck.r0_grid(self.scenario, axes, progress)
        r0 = table.iloc[:, -1]
        self.findings.append(
            f"Over the grid of {counted(len(r0), 'point')}, R0 runs from {r0.min():.5g} to "
            f"{r0.max():.5g}, and is above 1 at {(r0 > 1).sum():,}."
        )
        self._many("r0_grid", "R0 over the grid", table, partial(plots.plot_r0_grid, table))

    def draws(self, values: Mapping[str, np.ndarray], seed: int, progress: Progress) -> None:
        """Add R0 over random draws of parameters."""
        r0, self.seed = odecheck.r0_batch(self.scenario, values, progress), seed
        low, high = np.quantile(r0, [0.025, 0.975], method="nearest")
        with np.errstate(invalid="ignore"):
            mean, above = estimates.mean(r0), estimates.wilson(int((r0 > 1).sum()), len(r0))
        self.findings.append(
            f"In 95% of {len(r0):,} draws, R0 is between {low:.5g} and {high:.5g}."
        )
        rows = {"mean R0": mean, "share above 1": above}
        summary = pd.DataFrame({"quantity": list(rows), "estimate": list(rows.values())})
        self.tables.append(Table("r0_summary", "R0 over the draws", summary, "With 95% intervals."))
        table = pd.DataFrame(values)
        table.insert(len(values), "R0" + " (computed)" * ("R0" in values), r0)
        self._many("r0_draws", "R0 at each draw", table, partial(plots.plot_r0_spread, r0))

    def _many(self, name: str, title: str, table: pd.DataFrame, draw: Callable[[], Any]) -> None:
        self.tables.append(Table(name, title, table, show=len(table) <= 1000))
        self.figures.append(Figure(name, f"{title}.", draw))

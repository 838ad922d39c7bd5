"""A seeded generator of models that mixes every kind of structure."""

import copy
import re

import numpy as np

COMMUTING = range(100_000, 100_040)


class _Model:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.disease = {key: [] for key in ("states", "infected", "dead", "vectors", "reservoirs")}
        self.disease |= {"transitions": [], "stages": {}}
        self.parameters, self.start = {}, {}

    def maybe(self, chance):
        return self.rng.random() < chance

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, low, high):
        return float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}")

    def state(self, name, *keys, start=0):
        if name not in self.disease["states"]:
            for key in ("states", *keys):
                self.disease[key].append(name)
            self.start[name] = start
        return name

    def arrow(self, source, target, rate):
        self.disease["transitions"].append(f"{source} -> {target} : {rate}")

    def force(self, strain, groups, meet):
        """Write the ways in which a strain spreads, and return its force of infection."""
        cases = " + ".join(f"{self.number(0.3, 2)} * I{strain}{g}" for g in groups)
        direct = f"{self.number(0.08, 0.8)} * {meet(f'({cases}) / N')}"
        terms, route = [], self.pick("", "", "vector", "water")
        if route == "vector":
            terms.append(self.vectors(strain, cases))
        elif route == "water":
            water = self.state(f"W{strain}", "infected", "reservoirs", start=self.pick(0, 0, 7))
            shed, decay = self.number(0.3, 3), self.number(0.1, 0.5)
            self.arrow("", water, f"{shed} * ({cases})")
            self.arrow(water, "", decay)
            if self.maybe(0.3):
                self.arrow("", water, f"{0.4 * decay:.3g} * {water}")
            terms.append(f"{self.number(0.05, 0.6) * decay / shed:.3g} * {water} / N")
        if self.funerals:
            terms.append(f"{self.number(0.1, 1)} * F{strain} / N")
        return " + ".join(terms + [direct] * (not route or self.maybe(0.4)))

    def vectors(self, strain, cases):
        if "Sv" not in self.start:
            self.state("Sv", "vectors", start=self.pick(1000, 2000, 4000))
            self.renewal, self.lifespan = self.pick("new", "born"), self.number(0.05, 0.2)
            if self.renewal == "born":
                self.arrow("", "Sv", f"{self.lifespan} * population * 2")
                self.arrow("Sv", "", self.lifespan)
        own = [self.state(f"Iv{strain}", "infected", "vectors", start=self.pick(0, 0, 2))]
        if self.maybe(0.5):
            own.insert(0, self.state(f"Ev{strain}", "infected", "vectors"))
            self.disease["stages"][own[0]] = self.pick(1, 2)
            self.arrow(own[0], own[1], self.number(0.1, 0.5))
        self.arrow("Sv", own[0], f"{self.number(0.05, 0.4)} * ({cases}) / N")
        for state in own:
            self.arrow(f"any {state}", "new Sv" if self.renewal == "new" else "", self.lifespan)
        return f"{self.number(0.05, 0.4)} * Iv{strain} / N"

    def course(self, strain, group, foi, immunity):
        """Write the way of one group through one strain."""
        case = self.state(f"I{strain}{group}", "infected", start=self.pick(0, 1, 1, 2))
        first, recovery = case, self.number(0.1, 0.5)
        if self.maybe(0.4):
            first = self.state(f"E{strain}{group}", "infected", start=self.pick(0, 1))
            self.arrow(first, case, self.number(0.15, 1))
        self.disease["stages"][self.pick(first, case)] = self.pick(1, 1, 2, 3)
        rate = f"{self.number(0.5, 2)} * {foi}"
        self.arrow(f"S{group}", first, rate)
        if f"V{group}" in self.start and self.maybe(0.6):
            self.arrow(f"V{group}", first, f"{self.pick(0.1, 0.4, 1)} * {rate}")
        self.arrow(case, self.state(f"{'R' if immunity else 'S'}{group}"), recovery)
        if immunity and self.maybe(0.15):
            self.arrow(f"R{group}", first, f"{self.number(0.03, 0.5)} * {rate}")
        if self.fatal:
            grave = self.state("D", "dead")
            body = self.state(f"F{strain}", "infected", "dead") if self.funerals else grave
            self.arrow(case, body, f"{0.1 * recovery:.3g}")

    def demography(self, groups, kind):
        mu, share = self.number(0.002, 0.03), 1 / len(groups)
        for group in groups if kind else ():
            if kind == "replace":
                for state in self.disease["states"]:
                    if state.endswith(group):
                        self.arrow(f"any {state}", f"new S{group}", mu)
                continue
            births = {
                "constant": f"{mu} * population",
                "matched": f"{mu} * N",
                "logistic": f"{2 * mu} * N * max(0, 1 - N / (2 * population))",
            }[kind]
            if kind == "matched" and group == groups[0] and self.maybe(0.5):
                self.arrow("", f"Ia{group}", f"{0.3 * share * mu} * Ia{group}")
                births = f"{mu} * (N - 0.3 * Ia{group})"
            self.arrow("", f"S{group}", f"{share} * {births}")
        if kind not in ("", "replace"):
            self.arrow("*", self.pick("", "D") if "D" in self.start else "", mu)


def generate(seed):
    """Return the keys of a scenario with 1,000 people or more a city, and a few cases.

    The seeds in `COMMUTING` give fixed commuters.
    """
    m = _Model(seed)
    groups, strains = m.pick("x", "x", "xy"), m.pick("a", "a", "a", "ab")
    cities, keys = "PQT"[: m.pick(1, 1, 1, 1, 2, 2, 3)], {"duration": 200}
    cities = m.pick("PQ", "PQ", "PQT") if seed in COMMUTING else cities
    births = m.pick("", "", "replace", "constant", "matched", "logistic")
    keys["title"] = f"Births: {births or 'none'}"
    m.fatal = m.maybe(0.25)
    m.funerals = m.fatal and m.maybe(0.5)
    ages, coupling = m.maybe(0.25), m.pick("trips", "trips", "moves", "mix") if cities[1:] else ""
    if ages:
        keys["ages"] = {"groups": ["young", "old"], "shares": [0.3, 0.7]}
        keys["ages"]["contacts"] = [[m.number(0.2, 1.2) for _ in "12"] for _ in "12"]
        keys["ages"] |= {"widths": [m.number(20, 200)]} if births or m.maybe(0.2) else {}

    def meet(term):
        term = f"contacts({term})" if ages else term
        return f"mix({term})" if coupling == "mix" else term

    immunity, vaccine = m.maybe(0.7), m.pick("", "", "start", "rate")
    for group in groups:
        m.state(f"S{group}", start=m.pick(600, 1000, 2000))
        if vaccine:
            m.state(f"V{group}", start=m.pick(100, 400))
        if vaccine == "rate":
            m.arrow(f"S{group}", f"V{group}", m.number(0.003, 0.03))
            m.arrow(f"V{group}", f"S{group}", m.number(0.003, 0.03))
    for strain in strains:
        force = f"local * ({m.force(strain, groups, meet)})"
        if m.maybe(0.5):
            m.parameters[f"foi{strain}"], force = force, f"foi{strain}"
        for group in groups:
            m.course(strain, group, force, immunity)
            if strain == "b" and m.maybe(0.4):
                m.arrow(f"Ia{group}", f"Ib{group}", f"0.5 * {force}")
        if m.funerals:
            m.arrow(f"F{strain}", "D", m.number(0.2, 1))
    for group in groups if immunity and m.maybe(0.4) else ():
        m.arrow(f"R{group}", f"S{group}", m.number(0.003, 0.05))
    if groups[1:] and m.maybe(0.3):
        for source, target in ("xy", "yx"):
            rate = m.number(0.002, 0.05)
            for state in [s for s in m.disease["states"] if s.endswith(source)]:
                if (other := state[:-1] + target) in m.start:
                    m.arrow(f"any {state}", other, rate)
    m.demography(groups, births)

    m.start["Iax"] = max(m.start["Iax"], 1)
    others = {*m.disease["vectors"], *m.disease["reservoirs"]}
    keys["cities"] = {}
    for city in cities:
        size = m.pick(1, 2, 3)
        initial = {
            state: count * (city == "P" if state in m.disease["infected"] else size)
            for state, count in m.start.items()
        }
        people = sum(count for state, count in initial.items() if state not in others)
        keys["cities"][city] = {"population": people, "initial": initial, "local": m.number(0.5, 2)}
    pairs = [(a, b) for a in cities for b in cities if a != b]
    if coupling == "mix":
        keys["mixing"] = {"matrix": {a: {a: 1} for a in cities}}
        for a, b in pairs:
            keys["mixing"]["matrix"][a][b] = m.pick(0, 0.02, 0.2)
    elif coupling:
        back = {"return": m.number(0.2, 2)} if coupling == "trips" else {}
        keys["routes"] = [
            {"from": a, "to": b, "rate": m.number(0.005, 0.1), **back}
            for a, b in pairs
            if not back or m.maybe(0.7) or births == "matched"  # or births would empty a city
        ]
    for a, b in pairs if seed in COMMUTING else ():
        if (a, b) == pairs[0] or m.maybe(0.5) or births == "matched":
            route = {"from": a, "to": b, "rate": m.number(0.1, 1), "return": m.number(0.5, 3)}
            if m.maybe(0.2):
                route["states"] = [state for state in m.start if state[0] in "SVER"]
                route["states"] = [state for state in route["states"] if state not in others]
            keys.setdefault("routes", []).append(route | {"commuters": m.pick(3, 100, 250)})
    return keys | {"disease": m.disease, "parameters": m.parameters}


def disguised(keys, seed):
    """Return the same model with new names in a new order, and the new name of each old one."""
    rng, keys = np.random.default_rng(seed), copy.deepcopy(keys)
    old = [*keys["disease"]["states"], *keys["cities"]]
    names = {
        name: f"n{number}" for name, number in zip(old, rng.permutation(len(old)), strict=True)
    }

    def changed(value, ordered=False):
        if isinstance(value, str):
            return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), value)
        if not isinstance(value, list | dict):
            return value
        order = range(len(value)) if ordered else rng.permutation(len(value))
        if isinstance(value, list):
            return [changed(value[i], ordered) for i in order]
        items = [list(value.items())[i] for i in order]
        return {changed(key): changed(item, ordered or key == "ages") for key, item in items}

    return changed(keys), names

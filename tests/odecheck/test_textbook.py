"""Textbook models of many families, against values worked out apart from the product.

Most of the families are in Keeling and Rohani's Modeling Infectious Diseases in Humans and
Animals. The files in textbook/ are written awkwardly on purpose: states in odd orders, forces of
infection as parameters, denominators as sums, and first cases in a late state.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, fsolve

import abm
import odecheck

pytestmark = pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")


def model(name, **values):
    return abm.load(Path(__file__).parent / "textbook" / f"{name}.toml").with_values(values)


def same(got, expected, rel=1e-6):
    assert np.ravel(got) == pytest.approx(np.ravel(expected), rel=rel, abs=1e-7)


def radius(matrix):
    return max(abs(np.linalg.eigvals(matrix)))


def growth(rhs, at):
    """The largest real part of the Jacobian's eigenvalues, by complex steps."""
    steps = np.asarray(at) + 1e-30j * np.eye(len(at))
    return max(np.linalg.eigvals([np.imag(rhs(*step)) / 1e-30 for step in steps]).real)


def follow(rhs, start, until, **options):
    return solve_ivp(
        lambda t, y: rhs(*y), (0, until), start, "LSODA", rtol=1e-11, atol=1e-13, **options
    )


def settle(rhs, start, until):
    return fsolve(lambda y: rhs(*y), follow(rhs, start, until).y[:, -1], xtol=1e-10)


def wave(rhs, start, until, cases):
    """The last state, and the height and time of the peak in the sum of the entries `cases`."""
    path = follow(rhs, start, until, events=lambda t, y: np.array(rhs(*y))[cases].sum())
    heights = path.y_events[0][:, cases].sum(axis=1)
    return path.y[:, -1], heights.max(), path.t_events[0][heights.argmax()]


def dying_out(births, ends):
    """Each type's chance, where births[i, j] is the rate at which one j makes an i."""
    q = np.zeros(len(births))
    for _ in range(3000):
        q = ends / (ends + (1 - q) @ births)
    return q


def smallest_root(generating):
    return brentq(lambda q: generating(q) - q, 0, 1 - 1e-6, xtol=1e-14)


def endemic(scenario, counts, rate):
    """There is an unstable DFE and one endemic state, with these counts and this growth rate."""
    free, state = odecheck.equilibria(scenario)
    same([free.stable, state.stable], [False, rate < 0])
    same(state.counts, counts)
    same(state.eigenvalue.real, rate, rel=1e-5)


def test_fatal_infection_with_density_dependence():
    herd, leave = model("mortality-density"), 0.101 / 0.6
    r0 = 0.5 / leave
    x, y = 1e4 / r0, 0.001 * (r0 - 1) / 5e-5

    def rhs(x, y, z):
        return 10 - 5e-5 * x * y - 0.001 * x, (5e-5 * x - leave) * y, 0.1 * y - 0.001 * z

    same(odecheck.r0(herd), r0)
    same(odecheck.r0(herd.with_values({"nu": 20})), 2 * r0)
    same(odecheck.dfe(herd), [0, 0, 1e4])
    same(odecheck.extinction_probability(herd), r0**-2)
    same(odecheck.threshold(herd, "rho", (0, 0.99)), 1 - 0.101 / 0.5)
    endemic(herd, [100 * y, y, x], growth(rhs, [x, y, 100 * y]))


def test_fatal_infection_with_frequency_dependence():
    herd, leave = model("mortality-frequency"), 0.101 / 0.6
    r0 = 0.5 / leave
    y = 10 / (leave + 0.101 / (r0 - 1))
    x = 101 * y / (r0 - 1)

    def rhs(x, y, z):
        new = 0.5 * x * y / (x + y + z)
        return 10 - new - 0.001 * x, new - leave * y, 0.1 * y - 0.001 * z

    same(odecheck.r0(herd), r0)
    same(odecheck.r0(herd.with_values({"nu": 20})), r0)
    same(odecheck.dfe(herd), [0, 1e4, 0, 0])
    same(odecheck.extinction_probability(herd), r0**-2)
    endemic(herd, [0, x, y, 100 * y], growth(rhs, [x, y, 100 * y]))

    # Without demography, X is a power of the number alive.
    left = brentq(lambda x: x - 9998 * (0.6 + 0.4 * x / 1e4) ** (0.5 / (0.1 * 0.4 / 0.6)), 0, 9000)
    same(odecheck.final_size(herd.with_values({"nu": 0, "mu": 0})).infections, 9998 - left)


def test_carriers():
    town = model("carriers")
    acute, chronic = 3 / 4.015, 0.8 / 4.015 * 0.3 / 0.035
    s = 2e4 / (acute + chronic)
    i = 0.015 * (2e4 - s) / 4.015
    c = 0.8 * i / 0.035

    def rhs(s, i, c):
        new = 3 * s * (i + 0.1 * c) / 2e4
        return 0.015 * (2e4 - s) - new, new - 4.015 * i, 0.8 * i - 0.035 * c

    def carrier(q):
        return 0.035 / (0.035 + 0.3 * (1 - q))

    q = smallest_root(lambda q: (3.215 + 0.8 * carrier(q)) / (4.015 + 3 * (1 - q)))
    same(odecheck.r0(town), acute + chronic)
    same(odecheck.extinction_probability(town), carrier(q))
    same(odecheck.threshold(town, "q", (0, 1)), 0.2 * (1 - acute) / chronic)
    endemic(town, [s, 2e4 - s - i - c, c, i], growth(rhs, [s, i, c]))


def test_risk_classes_with_assortative_mixing():
    town, n, c = model("risk-classes"), np.array([7000, 2500, 500]), np.array([1, 5, 30])
    births = 0.3 * (0.4 * np.diag(c) + 0.6 * np.outer(c * n, c) / (c @ n))

    def rhs(*i):
        return (1 - np.array(i) / n) * (births @ i) - 2 * np.array(i)

    i = settle(rhs, n / 2, 50)
    same(odecheck.r0(town), radius(births) / 2)
    same(odecheck.dfe(town), [0, 0, 0, *n])
    same(odecheck.extinction_probability(town), dying_out(births, 2)[1] ** 3)
    same(odecheck.threshold(town, "gamma", (1, 20)), radius(births))
    endemic(town, [*i, *(n - i)], growth(rhs, i))


def test_two_sexes():
    town, births = model("two-sexes"), np.array([[0, 0.06 * 1.5], [0.03 / 1.5, 0]])

    def rhs(f, m):
        return 0.06 * (6000 - f) * m / 4000 - f / 80, 0.03 * (4000 - m) * f / 6000 - m / 20

    f, m = settle(rhs, [100, 100], 3000)
    same(odecheck.r0(town), np.sqrt(0.06 * 0.03 * 80 * 20))
    same(odecheck.extinction_probability(town), dying_out(births, np.array([1 / 80, 1 / 20]))[1])
    endemic(town, [6000 - f, f, 4000 - m, m], growth(rhs, [f, m]))


@pytest.mark.parametrize("sigma", [0.5, 0.05])
def test_two_strains_with_partial_cross_immunity(sigma):
    town, r1, r2 = model("two-strains", sigma=sigma), 0.4 / 0.101, 0.3 / 0.101

    def rhs(ss, i1, r1, i2, r2, j2, j1):
        f1, f2 = 0.4 * (i1 + j1) / 1e5, 0.3 * (i2 + j2) / 1e5
        return (
            100 - (f1 + f2 + 0.001) * ss,
            f1 * ss - 0.101 * i1,
            0.1 * i1 - (sigma * f2 + 0.001) * r1,
            f2 * ss - 0.101 * i2,
            0.1 * i2 - (sigma * f1 + 0.001) * r2,
            sigma * f2 * r1 - 0.101 * j2,
            sigma * f1 * r2 - 0.101 * j1,
        )

    i1, i2 = 100 * (1 - 1 / r1) / 0.101, 100 * (1 - 1 / r2) / 0.101
    states = [
        [1e5, 0, 0, 0, 0, 0, 0],
        [1e5 / r2, 0, 0, i2, 100 * i2, 0, 0],
        [1e5 / r1, i1, 100 * i1, 0, 0, 0, 0],
    ]
    if growth(rhs, states[-1]) > 0:
        states.append(settle(rhs, [2e4, 400, 2e4, 300, 1e4, 200, 200], 2e4))
    found = odecheck.equilibria(town)
    same(len(found), len(states))
    for state, expected in zip(found, states, strict=True):
        same(state.counts, [*expected, 1e5 - sum(expected)])
        same(state.stable, growth(rhs, expected) < 0)
    same(odecheck.r0(town), r1)
    same(odecheck.extinction_probability(town), 1 / (r1 * r2))


def test_two_host_species():
    farms, births, ends = model("two-hosts"), np.array([[0.8, 2], [0.1, 0.4]]), np.array([1, 0.5])

    def rhs(c, s, b):
        new = s * (2e-4 * c + 8e-4 * b)
        return (2000 - c) * (4e-4 * c + 1e-3 * b) - c, 150 - new - 0.3 * s, new - 0.5 * b

    c, s, b = settle(rhs, [10, 500, 10], 200)
    same(odecheck.r0(farms), radius(births / ends))
    same(odecheck.extinction_probability(farms), dying_out(births, ends)[1])
    same(odecheck.threshold(farms, "cull", (0.5, 10)), 0.8 + 0.1 * 4 / (1 - 0.8))
    endemic(farms, [2000 - c, c, s, b], growth(rhs, [c, s, b]))


def test_ross_macdonald_with_an_incubating_vector():
    village, survive = model("ross-macdonald"), (0.4 / 0.525) ** 4
    cycle = 2 * 0.25**2 * 0.2 * 0.5 * survive / (0.02 * 0.125)

    def rhs(i, x, y1, y2, y3, y4, z):
        new = 0.125 * x * i / 1000
        stages = [0.4 * a - 0.525 * b for a, b in pairwise([y1, y2, y3, y4])]
        people = 0.05 * z * (1 - i / 1000) - 0.02 * i
        return people, 250 - new - 0.125 * x, new - 0.525 * y1, *stages, 0.4 * y4 - 0.125 * z

    def mosquito(q):
        return 0.125 / (0.125 + 0.05 * (1 - q))

    q = smallest_root(lambda q: 0.02 / (0.02 + 0.25 * survive * (1 - mosquito(q))))
    i, x, *y, z = state = settle(rhs, [100, 2000, 0, 0, 0, 0, 0], 2000)
    same(odecheck.r0(village), np.sqrt(cycle))
    same(odecheck.dfe(village), [0, 0, 2000, 1000, 0])
    same(odecheck.extinction_probability(village), mosquito(q) ** 2)
    same(odecheck.threshold(village, "m", (0.1, 5)), 2 / cycle)
    endemic(village, [z, sum(y), x, 1000 - i, i], growth(rhs, state))


def test_west_nile_with_dead_end_hosts():
    marsh, to_birds, to_mosquitoes = model("west-nile"), 0.27 / 1.5, 0.12 * 10 * 0.1 / 0.16

    def rhs(s, i, sb, ib, rb, em, im):
        bites = 0.3 / (sb + ib + rb + 500)
        people, birds = 0.02 * bites * im * s, 0.9 * bites * im * sb
        return (
            *(-people, people - i / 7),
            *(-birds, birds - 0.25 * ib, 0.15 * ib),
            *(0.4 * bites * ib * (15000 - em - im) - 0.16 * em, 0.1 * em - 0.06 * im),
        )

    def mosquito(q):
        return 0.06 / (0.06 + to_birds * (1 - q))

    q = smallest_root(lambda q: 0.25 / (0.25 + to_mosquitoes * (1 - mosquito(q))))
    end, peak, when = wave(rhs, [5000, 0, 999, 1, 0, 0, 0], 700, [1])
    whole = odecheck.final_size(marsh)
    same(odecheck.r0(marsh), np.sqrt(to_birds / 0.06 * to_mosquitoes / 0.25))
    same(odecheck.dfe(marsh), [5000, 0, 0, 1000, 0, 0, 15000, 0, 0])
    same(odecheck.extinction_probability(marsh), q)
    same([whole.infections, whole.peak, whole.peak_time], [5000 - end[0], peak, when], rel=1e-5)


def rabies(k):
    """The endemic counts at carrying capacity k, and the growth rate about them."""

    def counts(n):
        death = 0.5 + 0.5 * n / k
        i = (1 - death) / 0.08
        return (13 + death) * (73 + death) / (0.08 * 13), (73 + death) * i / 13, i

    def rhs(s, e, i):
        death, new = 0.5 + 0.5 * (s + e + i) / k, 0.08 * s * i
        return (1 - death) * s - new, new - (13 + death) * e, 13 * e - (73 + death) * i

    at = counts(brentq(lambda n: sum(counts(n)) - n, 0, k))
    return at, growth(rhs, at)


def test_fox_rabies_with_logistic_growth():
    wood, r0 = model("fox-rabies"), 2000 * 0.08 * 13 / (14 * 74)
    same(odecheck.r0(wood), r0)
    same(odecheck.extinction_probability(wood), 1 / r0)
    endemic(wood, *rabies(2000))
    endemic(model("fox-rabies", K=15000), *rabies(15000))


@pytest.mark.slow
def test_fox_densities_at_which_rabies_stays_and_cycles():
    wood, cycles = model("fox-rabies"), brentq(lambda k: rabies(k)[1], 2000, 15000)
    diagram = odecheck.bifurcation(wood, "K", (500, 15000))
    same(odecheck.threshold(wood, "K", (100, 5000)), 14 * 74 / (0.08 * 13))
    same(diagram[diagram.point == "Hopf"].value, cycles, rel=1e-4)


def test_infection_that_can_wipe_out_its_host():
    island, share = model("host-extinction"), 1 - 0.5 / 0.7
    n = 5000 * (1 - share / 0.3)

    def rhs(s, i):
        death, new = 0.2 + 0.3 * (s + i) / 5000, 1.7 * s * i / (s + i)
        return 0.5 * (s + i) - death * s - new, new - (1 + death) * i

    at = [n * (1 - share), n * share]
    same(odecheck.r0(island), 1.7 / 1.5)
    endemic(island, at, growth(rhs, at))


def test_term_time_forcing():
    city, mu = model("term-time"), 5.5e-5
    days = np.diff([0, 6, 100, 115, 200, 251, 300, 307, 356, 365])
    terms = [(3 * (1 - 0.25 * (-1) ** k), length) for k, length in enumerate(days)]

    def yearly(r0):
        product = np.eye(2)
        for beta, length in terms:
            rates = np.array([[-1 / 8 - mu, beta / r0], [1 / 8, -1 / 5 - mu]])
            product = expm(rates * length) @ product
        return np.log(radius(product))

    def rhs(s, e, i, total, beta):
        new = beta * s * i / 1e6
        return mu * (1e6 - s) - new, new - (1 / 8 + mu) * e, e / 8 - (1 / 5 + mu) * i, new, 0

    y = [65000, 200, 100, 0]
    for beta, length in 3 * terms:
        y = follow(rhs, [*y[:4], beta], length).y[:, -1]
    same(odecheck.r0(city), brentq(yearly, 5, 30))
    same(odecheck.outbreak(city).infections, y[3])


def test_vaccination_at_birth():
    city, unvaccinated, v = model("infant-vaccination"), 130 / 26.02, 1e6 * 0.6 / 1.1
    s = 1e6 / unvaccinated
    i = 0.02 * (1e6 - v - s) / 26.02

    def rhs(v, s, i):
        new = 130 * s * i / 1e6
        return 12000 - 0.022 * v, 8000 + 0.002 * v - new - 0.02 * s, new - 26.02 * i

    same(odecheck.r0(city), unvaccinated * (1 - v / 1e6))
    same(odecheck.dfe(city), [v, 1e6 - v, 0, 0])
    same(odecheck.threshold(city, "p", (0, 1)), 1.1 * (1 - 1 / unvaccinated))
    endemic(city, [v, s, i, 1e6 - v - s - i], growth(rhs, [v, s, i]))


def test_pulse_vaccination():
    def rhs(s, log_i, total):
        new = 260 * s * np.exp(log_i) / 1e6
        return 0.02 * (1e6 - s) - new, 260 * s / 1e6 - 26.02, new

    y = [110000, np.log(700), 0]
    for _ in range(5):
        y = follow(rhs, y, 2).y[:, -1] * [0.5, 1, 1]
    same(odecheck.outbreak(model("pulses"), 10).infections, y[2])
    with pytest.warns(odecheck.TheoryWarning, match="intervention"):
        same(odecheck.r0(model("pulses")), 260 / 26.02)


@pytest.mark.parametrize("stay", [5, 60])
def test_isolation_which_can_cause_cycles(stay):
    city, mu, r0 = model("isolation", stay=stay), 2e-4, 2 / 0.5002
    q = 0.5 / (1 / stay + mu)
    r = q / stay / mu
    shape = np.array([(1 + r) / (r0 - 1), 1, q, r])
    at = 1e5 * shape / shape.sum()

    def rhs(s, i, q):
        new = 2 * s * i / (1e5 - q)
        return mu * (1e5 - s) - new, new - 0.5002 * i, 0.5 * i - (1 / stay + mu) * q

    same(odecheck.r0(city), r0)
    same(odecheck.extinction_probability(city), 1 / r0)
    endemic(city, at, growth(rhs, at[:3]))


def test_quarantine_of_contacts():
    city = model("quarantine")

    def rhs(s, sq, e, eq, i, h, total):
        met = 10 * s * i / 1e5
        return (
            *(sq / 10 - (0.06 + 0.3 * 0.94) * met, 0.3 * 0.94 * met - sq / 10),
            *(0.7 * 0.06 * met - e / 5, 0.3 * 0.06 * met - eq / 5),
            *(e / 5 - 0.2 * i, eq / 5 + 0.1 * i - 0.1 * h, 0.06 * met),
        )

    end, peak, when = wave(rhs, [99997, 0, 2, 0, 0, 1, 0], 2000, [2, 3, 4, 5])
    whole = odecheck.final_size(city)
    same(odecheck.r0(city), 2.1)
    same(odecheck.dfe(city), [1e5, 0, 0, 0, 0, 0, 0])
    same(odecheck.extinction_probability(city), 2.1**-2)
    same(odecheck.threshold(city, "q", (0, 1)), 2 / 3)
    same([whole.infections, whole.peak, whole.peak_time], [end[-1], peak, when], rel=1e-5)


def test_tuberculosis_with_reactivation_and_reinfection():
    city = model("tuberculosis")
    reactivate, cured = 0.001 / 0.021, 1 / 1.02
    r0 = 9 * (0.05 + 0.95 * reactivate) / 1.02 / (1 - cured * reactivate)

    def rhs(l, t):
        force, s = 9 * t / 1e5, 1e5 - l - t
        onset = (0.001 + 0.25 * force) * l
        return 0.95 * force * s + t - onset - 0.02 * l, 0.05 * force * s + onset - 1.02 * t

    def latent(t):
        return 1e5 - t - 2000 / (0.02 + 9 * t / 1e5)

    with pytest.warns(odecheck.EquilibriumWarning):
        free, *found = odecheck.equilibria(city)
    same(free.stable, True)
    for state, between in zip(found, [(0.01, 1000), (1000, 9e4)], strict=True):
        t = brentq(lambda t: rhs(latent(t), t)[1], *between)
        same(state.counts, [1e5 - latent(t) - t, latent(t), t])
        same(state.stable, growth(rhs, [latent(t), t]) < 0)
    same(odecheck.r0(city), r0)
    same(odecheck.extinction_probability(city), 1)
    same(odecheck.threshold(city, "beta", (1, 30)), 9 / r0)


def test_ebola_with_hospitals_and_funerals():
    town = model("ebola")

    def rhs(s, e, i, h, f, r):
        new = s * (0.15 * i + 0.05 * h + 0.9 * f) / (s + e + i + h + r)
        return (
            *(-new, new - e / 7, e / 7 - 0.25 * i, 0.15 * i - 0.2 * h),
            *(0.06 * i + 0.12 * h - f / 2, 0.04 * i + 0.08 * h),
        )

    def funeral(q):
        return 0.5 / (0.5 + 0.9 * (1 - q))

    def case(q):
        hospital = (0.08 + 0.12 * funeral(q)) / (0.2 + 0.05 * (1 - q))
        return (0.04 + 0.06 * funeral(q) + 0.15 * hospital) / (0.25 + 0.15 * (1 - q))

    end, peak, when = wave(rhs, [19999, 0, 0, 0, 1, 0], 1500, [1, 2, 3, 4])
    whole = odecheck.final_size(town)
    same(odecheck.r0(town), 0.6 + 0.15 + 0.6 * 1.8)
    same(odecheck.extinction_probability(town), funeral(smallest_root(case)))
    same(odecheck.threshold(town, "bf", (0, 1)), 0.25 / 1.2)
    same([whole.infections, whole.peak, whole.peak_time], [19999 - end[0], peak, when], rel=1e-5)


def test_hiv_with_stages():
    city, betas = model("hiv"), np.array([2.8, 0.11, 0.11, 0.11, 0.75])
    onward = np.array([4, 3 / 8, 3 / 8, 3 / 8, 1])
    stays = np.cumprod([1, *(onward / (onward + 0.03))[:-1]]) / (onward + 0.03)
    r0 = betas @ stays
    new = 300 / (1 + 0.03 * stays.sum() / (r0 - 1))
    s, i = (300 - new) / 0.03, new * stays

    def rhs(s, *i):
        new = s * (betas @ i) / (s + sum(i))
        return 300 - new - 0.03 * s, *(np.array([new, *(onward * i)[:-1]]) - (onward + 0.03) * i)

    def case(q, first=0):
        chance = 1
        for beta, rate in zip(betas[first:][::-1], onward[first:][::-1], strict=True):
            chance = (0.03 + rate * chance) / (0.03 + rate + beta * (1 - q))
        return chance

    same(odecheck.r0(city), r0)
    same(odecheck.extinction_probability(city), case(smallest_root(case), first=4))
    endemic(city, [i[4] / 1.03, i[4], i[1:4].sum(), i[0], s], growth(rhs, [s, *i]))


def test_maternal_immunity():
    city, r0 = model("maternal"), 700 * 40 / (40.02 * 52.02)
    s = 1e6 / r0
    m = 0.02 * (1e6 - s) / 2.02
    e = 2 * m / 40.02
    i = 40 * e / 52.02

    def rhs(m, s, e, i):
        new = 700 * s * i / 1e6
        return 0.02 * (1e6 - s) - 2.02 * m, 2 * m - new, new - 40.02 * e, 40 * e - 52.02 * i

    same(odecheck.r0(city), r0)
    same(odecheck.dfe(city), [0, 1e6, 0, 0, 0])
    same(odecheck.extinction_probability(city), 0.02 / 40.02 + 40 / 40.02 / r0)
    endemic(city, [m, s, e, i, 1e6 - m - s - e - i], growth(rhs, [m, s, e, i]))


def test_commuters():
    # The suburb's people at home and away, and then the centre's.
    towns, place = model("commuters"), np.array([0, 1, 1, 0])
    travel = np.array([[-0.4, 2, 0, 0], [0.4, -2, 0, 0], [0, 0, -0.1, 2], [0, 0, 0.1, -2]])
    meet, beta = np.equal.outer(place, place) * 1.0, np.array([0.15, 0.6])[place]
    n = np.array([5000, 1000, 3000 * 2 / 2.1, 3000 * 0.1 / 2.1])
    births, leave = (beta * n / (meet @ n))[:, None] * meet, 0.25 * np.eye(4) - travel

    def rhs(*y):
        s, i, n = np.reshape(y, (3, 4))
        new = beta * s * (meet @ i) / (meet @ n)
        return np.concatenate([travel @ s - new, new - leave @ i, travel @ n])

    q = np.zeros(4)
    for _ in range(200):
        q = np.linalg.solve(leave.T + np.diag((1 - q) @ births), np.full(4, 0.25))
    end, peak, when = wave(rhs, [5999, 0, 3000, 0, 1, 0, 0, 0, 6000, 0, 3000, 0], 600, [4, 5, 6, 7])
    whole = odecheck.final_size(towns)
    same(odecheck.r0(towns), radius(births @ np.linalg.inv(leave)))
    same(odecheck.r0_alone(towns), [0.6, 2.4])
    same(odecheck.dfe(towns).S, (meet @ n)[:2])
    same(odecheck.extinction_probability(towns), q[0])
    same([whole.infections, whole.peak, whole.peak_time], [8999 - sum(end[:4]), peak, when], 1e-5)


def test_incidence_that_needs_two_exposures():
    town = model("double-exposure")

    def rhs(i, r):
        return (1e4 - i - r) * (i / 1e4) ** 2 - 0.1 * i, 0.1 * i - 0.2 * r

    with pytest.warns(odecheck.EquilibriumWarning):
        _, *found = odecheck.equilibria(town)
    same(odecheck.r0(town), 0)
    for state, i in zip(found, 1e4 * np.sort(np.roots([1.5, -1, 0.1])), strict=True):
        same(state.counts, [1e4 - 1.5 * i, i, i / 2])
        same(state.stable, growth(rhs, [i, i / 2]) < 0)


def test_vertical_and_horizontal_transmission():
    pond, r0 = model("vertical"), (0.6 * 0.2 + 4e-5 * 8000) / 0.3

    def rhs(x, y):
        room = 1 - (x + y) / 1e4
        return (room - 4e-5 * y - 0.2) * x, (0.6 * room + 4e-5 * x - 0.3) * y

    both = np.linalg.solve([[1e-4, 1.4e-4], [2e-5, 6e-5]], [0.8, 0.3])
    same(odecheck.r0(pond), r0)
    same(odecheck.extinction_probability(pond), 1 / r0)
    states = [[8000, 0], both, [0, 5000]]
    for state, expected in zip(odecheck.equilibria(pond), states, strict=True):
        same(state.counts, expected)
        same(state.stable, growth(rhs, expected) < 0)


def test_children_and_adults():
    city, contacts = model("school-ages"), np.array([[100, 10], [10, 20]])
    ageing = np.array([[-1 / 15, 0], [1 / 15, -1 / 60]])

    def rhs(*y):
        s, i = np.reshape(y, (2, 2))
        new = s * (contacts @ i) / 1e5
        return np.concatenate([ageing @ s - new + [8e4 / 60, 0], ageing @ i + new - 10 * i])

    at = settle(rhs, [1e4, 3e4, 50, 20], 300)
    s, i = at[:2].sum(), at[2:].sum()
    same(
        odecheck.r0(city),
        radius([[0.2], [0.8]] * contacts @ np.linalg.inv(10 * np.eye(2) - ageing)),
    )
    endemic(city, [s, i, 1e5 - s - i], growth(rhs, at))


def test_coinfection():
    town = model("coinfection")
    found = odecheck.equilibria(town)
    same(odecheck.r0(town), 4)
    same(odecheck.extinction_probability(town), 1 / 2 * 1 / 4)
    same([state.stable for state in found], [False, False, False, True])
    for state, (a, b) in zip(found, [(0, 0), (0.5, 0), (0, 0.75), (0.5, 0.75)], strict=True):
        same(state.counts, 1e4 * np.array([a * b, a * (1 - b), (1 - a) * b, (1 - a) * (1 - b)]))


def test_relapse():
    town, r0 = model("relapse"), 2 / (20.02 - 20 / 1.02)
    i = 1e4 * (1 - 1 / r0) / (1 + 20 / 1.02)

    def rhs(i, l):
        return 2 * i * (1 - (i + l) / 1e4) + l - 20.02 * i, 20 * i - 1.02 * l

    same(odecheck.r0(town), r0)
    same(odecheck.extinction_probability(town), (0.02 + 1 / r0) / 1.02)
    endemic(town, [1e4 / r0, i, 20 * i / 1.02], growth(rhs, [i, 20 * i / 1.02]))

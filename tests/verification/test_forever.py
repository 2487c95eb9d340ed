"""Verdicts for all time, against long runs and against loops whose fate is known."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from math import inf

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._job import Job
from overtpoly._search.budget import Budget
from overtpoly._search.sweep import sweep
from overtpoly._sets.raster import Raster
from overtpoly._verification.forever import induction, verify
from overtpoly._verification.forever.allowance import Allowance
from overtpoly._verification.forever.clauses import lasting
from overtpoly._verification.forever.roles import Roles
from overtpoly._verification.forever.traps import Candidate, Round, checked
from tests import small


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    """Where there is no proof, give up sooner than a user would want."""
    monkeypatch.setattr(verify, "_LONGEST_FINITE", 64)
    monkeypatch.setattr(verify, "MOST_EFFORT", 0)
    monkeypatch.setattr(induction, "_LONGEST_SURVEY", 1024)
    monkeypatch.setattr(induction, "_MOST_ATTEMPTS", 10)
    monkeypatch.setattr(induction, "_FIRST_CHECK", 3e6)


def endless(update, lower, upper, specification, **more):
    options = {"equation": "update", "horizon": inf, "specification": specification} | more
    return small.system(lambda x, u: update(*x), lower, upper, **options)


def ball(radius, centre=(0,)):
    return op.Box(np.array(centre) - radius, np.array(centre) + radius)


def assert_holds_runs(system, report, later=300):
    """The tube holds runs up to its end, and the invariant from there on."""
    last = len(report.reach) - 1
    system.horizon = last + later
    states = small.runs(system, count=40)
    small.assert_contains(report.reach, states[:, :, : last + 1], 1e-9)
    if report.invariant is not None:
        assert report.invariant.contains(states[:, :, last:].reshape(len(states), -1).T).all()


def is_trap(system, lower, upper, steps=8, delay=0, work=1e6):
    """Whether this box passes the check, however unlikely a candidate it is."""
    loop = system.loop
    round_ = Round(loop, lasting(loop), Roles.of(loop, lasting(loop)), loop.initial_set.lower)
    box = Raster(np.array(lower, dtype=float), np.array(upper, dtype=float))
    return (
        checked(round_, Candidate(box, steps, delay), Allowance(Budget.starting_now(work), Job()), work)
        is not None
    )


def spiral(x, y):
    return [0.8 * x + 0.5 * y, -0.5 * sp.sin(x) + 0.6 * y]


def test_a_spiral_stays_and_settles(tmp_path):
    stays = op.Always(ball(2, (0, 0))) & op.Settles(ball(1e-6, (0, 0)))
    system = endless(spiral, [0.2, 0.2], [0.8, 0.8], stays)
    report = system.verify()
    assert report.verdict == "verified"
    assert report.proved_steps is None
    assert np.all(report.invariant.upper <= 1e-6)
    assert "for all time" in str(report)
    report.save(tmp_path / "report.npz")
    assert op.load(tmp_path / "report.npz").invariant == report.invariant
    assert_holds_runs(system, report)


NEARLY_STILL = {
    "drift": lambda x: [x + 1e-12],
    "drift below rounding": lambda x: [x + sp.Rational(1, 10**30)],
    "growth": lambda x: [(1 + 1e-9) * x],
    "growth below rounding": lambda x: [(1 + sp.Rational(1, 10**30)) * x],
    "creep": lambda x: [x + sp.Min(x**2, 1) + 1e-14],
}


@pytest.mark.parametrize("name", NEARLY_STILL)
def test_a_loop_that_leaves_very_slowly_is_unknown(name):
    system = endless(NEARLY_STILL[name], [-0.2], [-0.1], op.Always(ball(1)))
    report = system.verify()
    assert (report.verdict, report.proved_steps, report.invariant) == ("unknown", 64, None)
    assert not any(is_trap(system, [-r], [s]) for r, s in [(1, 1), (0.5, 0), (0.5, 1e-7), (1e-7, 1e-7)])


def test_a_return_counts_only_if_the_whole_way_round_is_safe():
    def swing(x, y):  # back after two steps, by way of y = 3 x
        return [0.1 * y, 3 * x]

    assert is_trap(endless(swing, [0, 0], [1, 1], op.Always(ball(4, (0, 0)))), [-1, -1], [1, 1])
    assert not is_trap(endless(swing, [0, 0], [1, 1], op.Always(ball(2, (0, 0)))), [-1, -1], [1, 1])
    assert not is_trap(endless(swing, [0, 0], [1, 1], op.Settles(ball(2, (0, 0)))), [-1, -1], [1, 1])


def test_the_way_round_includes_the_time_between_samples():
    def turn(x, y):  # nearly a whole turn in each period
        return [-0.1 * x + 6.283 * y, -6.283 * x - 0.1 * y]

    def system(radius):
        options = {"equation": "derivative", "integration": "continuous", "dt": 1}
        return endless(turn, [0, 0], [1, 1], op.Settles(ball(radius, (0, 0))), **options)

    assert is_trap(system(1.6), [-1, -1], [1, 1], steps=1, work=5e6)
    assert not is_trap(system(1.2), [-1, -1], [1, 1], steps=1, work=5e6)


def test_a_delay_excuses_only_what_never_happens_again():
    swing = endless(lambda x, y: [0.1 * y, 3 * x], [0, 0], [1, 1], op.Settles(ball(2, (0, 0))))
    assert [is_trap(swing, [-1, -1], [1, 1], delay=delay) for delay in (1, 2)] == [False, True]

    def round_of_four(x):  # by way of 1, 2 and 3
        return [sp.Piecewise((x + 1, x < 2.5), ((x - 3) / 2, True))]

    def passes(limit, delay):
        system = endless(round_of_four, [0], [0.1], op.Settles(ball(limit)))
        return is_trap(system, [-0.1], [0.1], delay=delay)

    assert passes(3.5, 1)
    assert not any(passes(2.5, delay) for delay in range(1, 6))


@pytest.mark.parametrize(
    ("limit", "steps", "proved"), [(6, 8, True), (6, 7, False), (4, 8, False), (4, 20, False)]
)
def test_a_run_in_a_trap_is_followed_through_its_delay(limit, steps, proved):
    """Runs start in the trap, and swing out to 5 before they draw in."""
    loop = endless(lambda x, y: [x / 2 + 5 * y, y / 2], [0, 0], [0, 1], op.Always(ball(limit, (0, 0)))).loop
    proof = induction.Induction(loop, Allowance(Budget.starting_now(1e6), Job()))
    round_ = Round(loop, lasting(loop), proof.keeping.roles, loop.initial_set.lower)
    trap = checked(round_, Candidate(Raster(-np.ones(2), np.ones(2)), 10, 8), proof.allowance, 1e6)
    proof.keeping.traps.append(trap)
    start, tracker = (np.zeros((2, 1)), np.array([[0.0], [1.0]])), proof.tracker(steps, refutes=False)
    history = sweep(replace(loop, horizon=steps), *start, tracker=tracker, retire=True)
    assert (history.standing.score >= 0) == proved


def pendulum(x, v):
    return [x + 0.1 * v, 0.9 * v - 0.1 * sp.sin(x)]


def van_der_pol(x, v):
    return [x + 0.1 * v, v + 0.1 * ((1 - x**2) * v - x)]


HARD_TO_TRAP = {
    "a disturbance leaves little room": lambda: endless(
        pendulum,
        [0.4, 0],
        [0.6, 0.1],
        op.Settles(ball(0.165, (0, 0))),
        disturbance=op.Box([0, -0.01], [0, 0.01]),
    ),
    "the rest moves with a constant": lambda: endless(
        lambda x, z, c: [0.7 * x + 0.1 * (c - z), z + 0.1 * x, c],
        [0, 0, -1],
        [1, 0, 1],
        op.Settles(op.Box([-0.01, -inf, -inf], [0.01, inf, inf])),
    ),
    "the rest is not hyperbolic": lambda: endless(
        lambda x: [x - 0.1 * x**3], [0.5], [1], op.Settles(ball(0.2))
    ),
    "one start rests inside a cycle": lambda: endless(
        van_der_pol, [-1, -1], [1, 1], op.Always(ball(4, (0, 0)))
    ),
}


@pytest.mark.parametrize("name", HARD_TO_TRAP)
def test_a_proof_closes_though(name):
    system = HARD_TO_TRAP[name]()
    report = system.verify()
    assert report
    assert_holds_runs(system, report)


def test_a_late_failure_is_found():
    report = endless(lambda x: [x + 0.002], [0], [0.1], op.Always(ball(1))).verify()
    assert (report.verdict, report.failure_kind) == ("falsified", "always")
    assert report.counterexample.states.max() > 1


def test_a_clause_that_ends_outlives_the_entry_into_a_trap():
    def verdict(finite):
        return endless(lambda x: [x / 2], [0.1], [0.2], op.Always(ball(1)) & finite).verify().verdict

    assert verdict(op.Always(op.Box([1e-4], [1]), steps=(0, 20))) == "falsified"
    assert verdict(op.Always(op.Box([1e-4], [1]), steps=(0, 5))) == "verified"


def test_a_trap_never_discharges_a_goal():
    def report(goal):
        return endless(lambda x: [x / 2], [0.4], [0.8], op.Always(ball(1)) & op.Eventually(goal)).verify()

    assert report(op.Box([0.01], [0.03]))
    missed = report(op.Box([-0.5], [-0.1]))
    assert (missed.verdict, missed.failure_kind) == ("falsified", "eventually")
    # Only starts within 1e-7 of 0.4 and of 0.8 step over this one, and no sample need be among them.
    assert not report(op.Box([0.1 + 1e-8], [0.2 - 1e-8]))


def test_a_goal_alone_needs_no_trap():
    system = endless(lambda x: [1.1 * x], [0.1], [0.2], op.Eventually(op.Box([50], [inf])))
    report = system.verify()
    assert (report.verdict, report.invariant) == ("verified", None)
    assert_holds_runs(system, report)


def test_settling_elsewhere_or_passing_through_is_falsified():
    elsewhere = endless(spiral, [0.2, 0.2], [0.8, 0.8], op.Settles(ball(0.1, (0.5, 0))))
    to_and_fro = endless(lambda x: [-sp.tanh(3 * x)], [0.5], [0.6], op.Settles(op.Box([0], [2])))
    for system in (elsewhere, to_and_fro):
        report = system.verify()
        assert (report.verdict, report.failure_kind) == ("falsified", "settles")
        assert_holds_runs(system, report)


def test_a_disturbance_decides_where_runs_can_settle():
    def system(radius):
        return endless(lambda x: [0.8 * x], [1], [2], op.Settles(ball(radius)), disturbance=ball(0.1))

    report = system(0.55).verify()
    assert report
    assert_holds_runs(system(0.55), report)
    held = system(0.49).verify()
    assert held.verdict == "falsified"
    assert np.ptp(held.counterexample.disturbances) == 0


def test_a_limit_cycle_round_an_obstacle():
    def orbit(x, y):
        gain = 1 + 0.2 * (1 - x**2 - y**2)
        return [gain * (0.8 * x - 0.6 * y), gain * (0.6 * x + 0.8 * y)]

    system = endless(orbit, [0.7, 0], [0.9, 0.1], op.Never(ball(0.4, (0, 0))))
    report = system.verify()
    assert report
    assert not report.invariant.contains([0, 0])
    assert_holds_runs(system, report)


def test_an_unknown_constant_keeps_its_interval():
    def system(update, specification):
        return endless(lambda x, c: [0.5 * x + c, update(c)], [0, 0.1], [1, 0.3], specification)

    stays = op.Always(op.Box([-1, 0], [1, 1]))
    report = system(lambda c: c, stays).verify()
    assert report
    assert (report.invariant.lower[1], report.invariant.upper[1]) == (0.1, 0.3)
    assert not system(lambda c: c + 1e-13, stays).verify()
    follows = system(lambda c: c, op.Settles(op.Polytope([[1, -2], [-1, 2]], [0.1, 0.1])))
    report = follows.verify()
    assert report
    assert_holds_runs(follows, report)


def test_a_state_under_a_disturbance_is_no_constant():
    pushed = op.Box([0, 0], [0, Fraction(1, 10**20)])
    system = endless(lambda x, c: [x / 2, c], [0, 0], [1, 1], op.Always(ball(2, (0, 0))), disturbance=pushed)
    assert not system.verify()


def test_a_clock_is_ignored_only_if_nothing_reads_it():
    def system(update, limit=inf, tick=lambda t: t + 1):
        stays = op.Always(op.Box([-2, -inf], [2, limit]))
        return endless(lambda x, t: [update(x, t), tick(t)], [0, 0], [1, 0], stays)

    report = system(lambda x, t: x / 2).verify()
    assert report
    assert_holds_runs(system(lambda x, t: x / 2), report)
    assert not system(lambda x, t: x / 2 + 1e-15 * t).verify()
    assert not system(lambda x, t: x / 2, limit=1e9).verify()
    assert not system(lambda x, t: x / 2, tick=lambda t: t + 1 + 0.001 * sp.log(1e9 - t)).verify()


def test_a_thermostat_with_a_mode():
    def heat(t, on):
        return [0.9 * t + 3 * on, sp.Piecewise((1, t < 18), (0, t > 21), (on, True))]

    system = endless(heat, [15, 0], [20, 0], op.Always(op.Box([10, 0], [26, 1])))
    report = system.verify()
    assert report
    assert_holds_runs(system, report)


def test_a_second_basin_that_no_sample_finds_is_not_overlooked():
    def update(x):  # the starts within 1e-6 of 0.7312 go to 5, and stay
        return [sp.Piecewise((5, (sp.Abs(x - 0.7312) < 1e-6) | (x > 4)), (x / 2, True))]

    assert not endless(update, [0.5], [1], op.Settles(ball(0.1))).verify(max_cells=2000)


def test_an_executor_changes_nothing():
    system = endless(spiral, [-1, -1], [1, 1], op.Settles(ball(0.01, (0, 0))))
    with ThreadPoolExecutor(2) as executor:
        shared = system.verify(executor=executor)
    assert shared
    assert np.array_equal(shared.reach.upper, system.verify().reach.upper)


@pytest.mark.parametrize("place", ["checked", "seeds_of"])
def test_ctrl_c_gives_unknown(monkeypatch, place):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(induction, place, interrupt)
    system = endless(spiral, [0.2, 0.2], [0.8, 0.8], op.Settles(ball(0.01, (0, 0))))
    report = system.verify()
    assert report.verdict == "unknown"
    assert "interrupted" in str(report)
    assert_holds_runs(system, replace(report, invariant=None))

import numpy as np
import pytest
import shapely
import sympy as sp

import overtpoly as op
from overtpoly._loop.simulation import samples_of
from overtpoly._search.passes import Passes
from overtpoly._verification.falsify import Falsifier
from tests.small import assert_contains, linear_controller, random_controller, runs, system

INF = np.inf


def drift(specification, **attributes):
    """x moves at unit speed from [0, 0.1], so at step k it is in [k, k + 0.1]."""
    return system(lambda x, u: [1], [0], [0.1], dt=1.0, specification=specification, **attributes)


@pytest.mark.parametrize(
    ("specification", "euler", "continuous"),
    [
        (op.Always(op.Box([-1], [5.2])), "verified", "verified"),
        (op.Always(op.Box([-1], [5.05])), "falsified", "falsified"),
        (op.Always(op.Box([1.9], [3.2]), steps=(2, 3)), "verified", "verified"),
        (op.Always(op.Box([1.9], [3.2]), steps=(1, 3)), "falsified", "falsified"),
        (op.Never(op.Box([2.4], [2.4001])), "verified", "falsified"),
        (op.Never(op.Box([2.4], [2.6]), steps=(3, 5)), "verified", "verified"),
        (op.Never(op.Box([2.4], [2.6]), steps=(0, 2)), "verified", "verified"),
        (op.Eventually(op.Box([2.4], [2.7])), "falsified", "verified"),
        (op.Eventually(op.Box([2.4], [2.7]), steps=(3, 5)), "falsified", "falsified"),
        (op.Eventually(op.Box([5.05], [9])), "falsified", "falsified"),
        (op.Eventually(op.Box([2.9], [3.2])) & op.Never(op.Box([6], [7])), "verified", "verified"),
        (op.Eventually(op.Box([2.9], [3.2])) & op.Never(op.Box([5], [7])), "falsified", "falsified"),
    ],
)
def test_windows_and_the_time_between_samples(specification, euler, continuous):
    assert drift(specification).verify().verdict == euler
    assert drift(specification, integration="continuous").verify().verdict == continuous
    assert drift(specification).verify(op.Concrete()).verdict == euler


def test_each_cell_may_reach_the_goal_at_its_own_step():
    loop = system(lambda x, u: [1], [0], [3], dt=1.0, specification=op.Eventually(op.Box([3.9], [5.2])))
    assert loop.verify().verdict == "verified"
    assert loop.verify(op.Adaptive()).verdict == "verified"
    report = loop.verify(op.Concrete())  # no one box is inside the goal
    assert report.verdict == "unknown" and "verify()" in report.advice


def circle(specification):
    attributes = {"integration": "continuous", "dt": 1.0, "horizon": 3, "specification": specification}
    return system(lambda x, u: [-x[1], x[0]], [1, 0], [1.001, 0.001], **attributes)


@pytest.mark.parametrize(
    "beyond",
    [
        lambda height: op.Box([-INF, height], [INF, INF]),
        lambda height: op.Polytope([[-0.1, -np.sqrt(0.99)]], [-height]),
        lambda height: op.Inequality(lambda x: x[1] ** 3 >= height**3),
        lambda height: op.Polygon(shapely.box(-0.3, height, 0.3, 2), states=(0, 1)),
    ],
)
def test_an_arc_is_judged_where_it_bulges_past_its_chord(beyond):
    # The samples are no higher than sin(2) = 0.91, and the top of the arc is at 1.001.
    report = circle(op.Never(beyond(0.995))).verify()
    assert report.verdict == "falsified" and 1.3 < report.failure_time < 1.7
    assert circle(op.Never(beyond(1.005))).verify().verdict == "verified"


def test_a_path_may_cut_close_past_a_corner():
    attributes = {"integration": "continuous", "dt": 2.0, "horizon": 1}
    for corner, verdict in ((1.02, "verified"), (0.99, "falsified")):
        obstacle = op.Never(op.Box([corner, corner], [3, 3]))
        loop = system(lambda x, u: [1, -1], [0, 2], [0.01, 2.01], specification=obstacle, **attributes)
        assert loop.verify().verdict == verdict


def test_a_needle_that_samples_miss_is_found_by_refinement():
    def peak(x, u):
        return [sp.exp(-1e6 * ((x[0] - 0.3137) ** 2 + (x[1] - 0.7219) ** 2)), x[1]]

    specification = op.Always(op.Box([-1, -1], [0.9, 2]), steps=(1, 1))
    report = system(peak, [0, 0], [1, 1], equation="update", horizon=1, specification=specification).verify()
    assert report.verdict == "falsified"
    np.testing.assert_allclose(report.counterexample.states[:, 0], [0.3137, 0.7219], atol=1e-3)


@pytest.mark.parametrize("strategy", [None, op.Concrete(relaxation=False)], ids=repr)
def test_a_resonant_disturbance_is_found_and_replays(strategy):
    step = np.array([[1, 0.3], [-0.3, 0.9]])
    worst = 0.03 * sum(abs(np.linalg.matrix_power(step, k)[0, 1]) for k in range(40))
    attributes = {"dt": 0.3, "horizon": 40, "disturbance": op.Box([0, -0.1], [0, 0.1])}
    bound = op.Always(op.Box([-INF, -INF], [0.999 * worst, INF]), steps=(40, 40))
    plant = lambda x, u: [x[1], -x[0] + u[0]]  # noqa: E731
    loop = system(plant, [0, 0], [0, 0], linear_controller([0, -1 / 3]), specification=bound, **attributes)
    run = loop.verify(strategy).counterexample
    assert run.states.shape == (2, 41) and run.inputs.shape == (1, 40)
    assert np.all(np.abs(run.disturbances) <= [[0], [0.1]])
    assert loop.simulate(run.states[:, 0], run.disturbances).states[0, -1] > 0.999 * worst


def test_the_solver_decides_what_bisection_cannot(monkeypatch):
    monkeypatch.setattr(Passes, "possible", False)  # or they would divide the disturbance's spread
    fold = op.Controller.from_weights([[[1.0], [1.0]], [[-1.5, 0.5]]], [[0.0, 8.0], [-4.0]])
    attributes = {"disturbance": op.Box([-1], [1]), "equation": "update", "horizon": 4}
    loop = system(lambda x, u: [u[0]], [0], [0], fold, **attributes)
    loop.specification = op.Always(op.Box([-INF], [1.01]))  # u <= 0, so the top is 1
    report = loop.verify()
    assert report.verdict == "verified" and report.reach.statistics.solves > 0


def test_a_violation_by_rounding_alone_is_not_a_counterexample():
    # In floats 0.1 * 3 is above the real product of the same two numbers, which is the limit here.
    limit = op.Inequality(lambda x: x[0] <= sp.Rational(0.1) * 3)
    attributes = {"equation": "update", "horizon": 1, "specification": op.Always(limit)}
    assert system(lambda x, u: [3 * x[0]], [0.1], [0.1], **attributes).verify().verdict != "falsified"


def test_a_chaotic_run_misses_a_goal_outside_the_range_of_its_map():
    def verdict(specification):
        chaos = lambda x, u: [1.9 * sp.sin(3 * x[0])]  # noqa: E731
        attributes = {"equation": "update", "horizon": 80, "specification": specification}
        return system(chaos, [0.3], [0.3], **attributes).verify(max_cells=500)

    report = verdict(op.Eventually(op.Box([1.95], [3])))
    assert report.verdict == "falsified" and "too sensitive" not in report.reason
    # Where the run is at step 80 is rounding noise, whichever side the simulation lands on.
    assert verdict(op.Always(op.Box([0], [INF]), steps=(80, 80))).verdict == "unknown"
    assert verdict(op.Always(op.Box([-INF], [0]), steps=(80, 80))).verdict == "unknown"


def test_a_stiff_plant_can_be_falsified():
    attributes = {"integration": "continuous", "specification": op.Always(op.Box([0.5], [2]))}
    report = system(lambda x, u: [-1e6 * x[0]], [0.9], [1], **attributes).verify()
    assert report.verdict == "falsified" and "too stiff to enclose" in report.reason


def test_a_plant_that_is_undefined_before_the_failure_is_an_error():
    pole = lambda x, u: [1, 1 / (x[0] - 0.25)]  # noqa: E731  (x[0] is in [0.2, 0.3] at step 2)
    early, late = (op.Always(op.Box([-1, -INF], [top, INF])) for top in (0.25, 0.35))
    assert system(pole, [0, 0], [0.1, 0], specification=early).verify().verdict == "falsified"
    with pytest.raises(op.OvertPolyError, match="divisor"):
        system(pole, [0, 0], [0.1, 0], specification=late).verify()


def test_the_failure_is_the_first_one():
    assert drift(op.Always(op.Box([-1], [2.5]))).verify().failure_time == 3


def hard():
    loop = system(
        lambda x, u: [x[1], sp.sin(4 * x[0]) + u[0]], [-1, -1], [1, 1], random_controller([2, 8, 1])
    )
    loop.specification = op.Always(
        op.Box([-INF, -INF], [INF, loop.reach(op.Adaptive(1e-4)).upper[1].max() + 1e-4])
    )
    return loop


def test_refinement_stops_at_the_verdict_and_a_budget_gives_unknown():
    loop = hard()
    report = loop.verify(max_cells=1)
    assert report.verdict == "unknown" and "max_cells" in report.advice
    assert_contains(report.reach, runs(loop))
    report = loop.verify()
    assert report.verdict == "verified" and report.counterexample is None
    assert_contains(report.reach, runs(loop))


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_a_users_budget_outlasts_the_default_one(monkeypatch, integration):
    monkeypatch.setattr("overtpoly._system.system.DEFAULT_WORK", 1.0)
    monkeypatch.setattr("overtpoly._search.solver.SOLVER_WORK", 0.0)
    loop = system(lambda x, u: [1], [0], [3], dt=1.0, integration=integration)
    loop.specification = op.Eventually(op.Box([3.9], [5.2]))
    assert (loop.verify().verdict, loop.verify(max_cells=500).verdict) == ("unknown", "verified")


def test_the_solvers_optimiser_can_be_the_counterexample(monkeypatch):
    monkeypatch.setattr(Falsifier, "search", lambda *_, **__: None)
    # Only a first disturbance near 0.3 makes the second state large.
    tent = lambda x, u: [0, sp.Max(0, 0.01 - sp.Abs(x[0] - 0.3))]  # noqa: E731
    attributes = {"disturbance": op.Box([-1, 0], [1, 0]), "equation": "update", "horizon": 2}
    limit = op.Always(op.Box([-INF, -INF], [INF, 0.005]))
    report = system(tent, [0, 0], [0, 0], specification=limit, **attributes).verify()
    assert report.verdict == "falsified"
    assert report.counterexample.disturbances[0, 0] == pytest.approx(0.3, abs=0.005)


def test_adaptive_gives_the_verdict_and_its_tolerance():
    report = hard().verify(op.Adaptive(0.05))
    assert report.verdict == "verified" and report.reach.gap <= 0.05


def test_a_users_tube_proves_nothing_between_samples():
    class Samples(op.Reachability):
        integrations = ("continuous",)

        def reach(self, loop, job):
            return op.Tube(loop.time, loop.time[None] - 0.01, loop.time[None] + 0.11)

    assert (
        drift(op.Always(op.Box([-1], [9])), integration="continuous").verify(Samples()).verdict == "unknown"
    )
    at_the_end = op.Always(op.Box([4], [9]), steps=(5, 5))
    assert drift(at_the_end, integration="continuous").verify(Samples()).verdict == "verified"


def test_a_tube_made_for_one_property_says_nothing_of_the_quantities_of_another():
    def still(specification):
        return system(lambda x, u: [0, 0], [1, 1], [2, 2], specification=specification)

    tube = still(op.Always(op.Polytope([[1, 1]], [5]))).reach(op.Concrete())

    class Saved(op.Reachability):
        def reach(self, loop, job):
            return tube

    speck = op.Inequality(lambda x: (x[0] - 1.3) ** 2 + (x[1] - 1.6) ** 2 <= 1e-12)
    assert still(op.Never(speck)).verify(Saved()).verdict != "verified"
    assert still(op.Always(op.Box([0, 0], [3, 3]))).verify(Saved()).verdict == "verified"


class Given(op.Reachability):
    """The exact bounds of ``drift``, and the boxes between them, widened by ``excess``."""

    integrations = ("euler", "continuous")

    def __init__(self, excess):
        self.excess = excess

    def reach(self, loop, job):
        lower, upper = loop.time[None], loop.time[None] + 0.1
        between = {"between_lower": lower[:, :-1], "between_upper": upper[:, 1:] + self.excess}
        return op.Tube(loop.time, lower, upper, **between if loop.integration == "continuous" else {})


def test_a_tube_must_prove_the_time_between_samples_too():
    loop = drift(op.Always(op.Box([-1], [5.2])), integration="continuous")
    assert (loop.verify(Given(0.0)).verdict, loop.verify(Given(0.1 + 1e-9)).verdict) == (
        "verified",
        "unknown",
    )


@pytest.mark.parametrize("strategy", [None, op.Concrete()], ids=repr)
def test_a_violation_too_slight_to_find_is_never_verified(strategy):
    # The peak, of 1e-7 at x = 0.3137, is out of reach of the samples and of their gradients.
    def peak(x, u):
        return [sp.Max(0, 1e-7 - sp.Abs(x[0] - 0.3137))]

    specification = op.Always(op.Box([-1], [5e-8]), steps=(1, 1))
    loop = system(peak, [0], [1], equation="update", horizon=1, specification=specification)
    assert loop.verify(strategy).verdict != "verified"
    assert loop.verify(max_cells=1).verdict != "verified"


@pytest.mark.parametrize("moment", [1.1, 1.9, 2.2, 2.9])
@pytest.mark.parametrize("decoy", [False, True])
def test_bounds_alone_see_a_crossing_in_any_part_of_any_period(monkeypatch, moment, decoy):
    monkeypatch.setattr(Falsifier, "offer", lambda *_: None)
    monkeypatch.setattr(Falsifier, "search", lambda *_: None)
    specification = op.Never(op.Box([moment], [moment + 0.01]), steps=(1, 3))
    if decoy:
        specification &= op.Always(op.Box([-1], [9]))
    attributes = {"integration": "continuous", "dt": 1.0, "horizon": 3, "specification": specification}
    plant = lambda x, u: [1 + 0.01 * sp.sin(40 * x[0])]  # noqa: E731  (it needs several steps in each period)
    assert system(plant, [0], [0.01], **attributes).verify(max_cells=5).verdict == "unknown"


def test_bounds_alone_do_not_prove_a_goal_that_is_missed(monkeypatch):
    monkeypatch.setattr(Falsifier, "offer", lambda *_: None)
    monkeypatch.setattr(Falsifier, "search", lambda *_: None)
    for loop in (drift(op.Eventually(op.Box([7], [8]))), drift(op.Always(op.Box([-1], [3])))):
        assert loop.verify(max_cells=20).verdict == loop.verify(op.Concrete()).verdict == "unknown"
        loop.integration = "continuous"
        assert loop.verify().verdict == "unknown"


def test_descent_tries_the_faces_that_the_closest_runs_do_not_near():
    # Runs keep 0.01 from the face of x. Only a disturbance that changes sign at every step takes y past 30.
    loop = system(
        lambda x, u: [x[0], -x[1]],
        [0, 0],
        [1e-3, 0],
        equation="update",
        horizon=31,
        disturbance=op.Box([0, -1], [0, 1]),
        specification=op.Always(op.Box([-1, -np.inf], [0.011, 30])),
    ).loop
    falsifier = Falsifier(loop)
    falsifier.consider(samples_of(loop))
    assert falsifier.counterexample is None
    falsifier.search(1e6)
    assert falsifier.counterexample.run.states[1, 0, -1] == 31

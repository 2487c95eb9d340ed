"""Inputs that have broken other tools. Each gives a sound, finite result or a clear error."""

import re

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from tests import small
from tests.small import assert_contains, linear_controller, random_controller, runs, system

STRATEGIES = {
    "adaptive": op.Adaptive(max_cells=500),
    "concrete": op.Concrete(),
    "paper": op.Concrete(relaxation=False),
    "symbolic": op.Symbolic(relaxation=False, encoder=op.ScipEncoder(max_nodes=50)),
}
every_strategy = pytest.mark.parametrize("strategy", STRATEGIES.values(), ids=STRATEGIES)
NETWORK = random_controller([2, 6, 1])
STEEP = op.Controller.from_weights([[[1e4, 0.0], [-1e4, 1.0]], [[1e-4, 2e-4]]], [[0.0, 0.0], [0.0]])


def swing(x, u):
    return [x[1], sp.sin(x[0]) + u[0]]


BOUNDED = {
    "point": lambda: system(swing, [0.3, 0.1], [0.3, 0.1], NETWORK),
    "all zero": lambda: system(swing, [0, 0], [0, 0]),
    "width 1e-12": lambda: system(swing, [0.3, 0.1], [0.3 + 1e-12, 0.1 + 1e-12], NETWORK),
    "near 1e6": lambda: system(
        swing, [1e6, 0.1], [1e6 + 0.1, 0.2], NETWORK.with_scaling(input_offset=[-1e6, 0])
    ),
    "1e-10 to 1e10": lambda: system(
        lambda x, u: [1e10 * x[1] ** 2, 1e-10 * x[0] + u[0]], [0, 1e-6], [1, 2e-6]
    ),
    "steep relu": lambda: system(swing, [-0.1, -0.1], [0.1, 0.1], STEEP),
    "constant term": lambda: system(lambda x, u: [1e4, 7 + x[0]], [0, 0], [1e-3, 1]),
    "many periods": lambda: system(lambda x, u: [sp.sin(300 * x[0])], [-4], [4], horizon=2),
    "double zero": lambda: system(lambda x, u: [x[0] ** 4], [-1], [0.5], horizon=2),
    "kinks": lambda: system(
        lambda x, u: [sp.Abs(x[0]) - sp.Max(x[0], x[1]), sp.Min(x[1], 0)], [-1, -1], [1, 1]
    ),
    "sqrt from zero": lambda: system(lambda x, u: [sp.sqrt(x[0])], [0], [1]),
    "norm at zero": lambda: system(
        lambda x, u: [sp.sqrt(x[0] ** 2 + x[1] ** 2), 0], [-1, -1], [1, 1], horizon=2
    ),
    "log near zero": lambda: system(lambda x, u: [-sp.log(x[0])], [1e-9], [1], horizon=2),
    "x / x": lambda: system(lambda x, u: [x[0] / x[0]], [-1], [1]),
    "sqrt squared": lambda: system(lambda x, u: [sp.sqrt(x[0]) ** 2], [0], [1]),
    "horizon 0": lambda: system(swing, [0, 0], [1, 1], NETWORK, horizon=0),
    "horizon 1": lambda: system(swing, [0, 0], [1, 1], NETWORK, horizon=1),
}
UNDEFINED = {
    "quotient": (lambda x, u: [1 / x[0]], -1, 2, r"1/x\[0\].*divisor"),
    "pole at an end": (lambda x, u: [1 / x[0]], 0, 2, r"1/x\[0\].*divisor"),
    "tan": (lambda x, u: [sp.tan(x[0])], 1, 2, r"tan\(x\[0\]\).*poles"),
    "log at zero": (lambda x, u: [sp.log(x[0])], 0, 1, r"log\(x\[0\]\).*positive"),
    "sqrt later": (lambda x, u: [-5 + 0.01 * sp.sqrt(x[0])], 1, 1.1, r"sqrt\(x\[0\]\).*not negative"),
    "pole never straddled": (lambda x, u: [1 / (1 - sp.cos(x[0]))], -1, 2.1, "divisor"),
}


@every_strategy
@pytest.mark.parametrize("name", BOUNDED)
def test_the_tube_is_finite_and_sound(name, strategy):
    loop = BOUNDED[name]()
    tube, states = loop.reach(strategy), runs(loop, 200)
    assert np.isfinite([tube.lower, tube.upper]).all()
    assert_contains(tube, states, 4e-16 * np.abs(states).max(axis=1))


@pytest.mark.parametrize(
    "name", ["point", "all zero", "width 1e-12", "near 1e6", "constant term", "horizon 0"]
)
@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_adaptive_closes_without_hitting_a_limit(name, integration):
    loop = BOUNDED[name]()
    loop.integration = integration
    tube = loop.reach()
    assert tube.gap <= 0.01
    assert not tube.statistics.limits


@every_strategy
@pytest.mark.parametrize("name", UNDEFINED)
def test_an_undefined_plant_is_refused_by_name(name, strategy):
    plant, lower, upper, message = UNDEFINED[name]
    with pytest.raises(op.OvertPolyError, match=message):
        system(plant, [lower], [upper]).reach(strategy)


@pytest.mark.parametrize("integration", ["euler", "continuous"])
@pytest.mark.parametrize("name", UNDEFINED)
def test_an_undefined_plant_is_never_verified(name, integration):
    plant, lower, upper, message = UNDEFINED[name]
    anything = op.Always(op.Box([-np.inf], [1e300]))
    try:
        report = system(plant, [lower], [upper], specification=anything, integration=integration).verify()
    except op.OvertPolyError as error:
        assert re.search(message, str(error))
    else:
        assert report.verdict == "unknown"


@pytest.mark.parametrize("strategy", [op.Adaptive(), op.Concrete(), op.HybridSymbolic(2)], ids=repr)
def test_a_domain_error_of_loose_bounds_is_refined_away(strategy):
    # The argument is at least 0.05, but one affine form over the whole box dips below zero.
    loop = system(lambda x, u: [0.01 * sp.log(0.05 + x[0] * sp.sin(x[0]))], [-2], [2], horizon=2)
    tube = loop.reach(strategy)
    assert np.isfinite([tube.lower, tube.upper]).all()
    assert_contains(tube, runs(loop))


@every_strategy
def test_runs_that_overflow_are_an_error_that_keeps_the_first_steps(strategy):
    with pytest.raises(op.OvertPolyError, match="overflow") as caught:
        system(lambda x, u: [x[0] ** 2], [2], [3], equation="update", horizon=15).reach(strategy)
    tube = caught.value.partial
    assert tube.lower[0, 3] <= 2**8 and 3**8 <= tube.upper[0, 3] < 1e5
    assert tube.upper[0, -1] == np.inf


@pytest.mark.parametrize("strategy", [None, *STRATEGIES.values()], ids=repr)
@pytest.mark.parametrize("kind", [op.Always, op.Never, op.Eventually])
def test_a_tube_that_overflows_never_reads_as_safe(kind, strategy):
    region = op.Box([1], [np.inf]) if kind is op.Never else op.Box([-1e9], [1e9])
    plant = lambda x, u: [x[0] ** 2 + sp.exp(x[0])]  # noqa: E731
    loop = system(plant, [2], [3], equation="update", horizon=12, specification=kind(region, steps=(11, 12)))
    assert loop.verify(strategy).verdict != "verified"


@pytest.mark.parametrize("integration", ["euler", "continuous"])
def test_a_run_that_touches_the_boundary_is_not_misjudged(integration):
    def verdict(specification):
        attributes = {"dt": 0.25, "horizon": 4, "integration": integration, "specification": specification}
        return system(lambda x, u: [1], [0], [1], **attributes).verify().verdict

    assert verdict(op.Always(op.Box([-1], [2]))) != "falsified"
    assert verdict(op.Never(op.Box([2], [3]))) != "verified"
    assert verdict(op.Always(op.Box([0], [2 + 1e-9]))) == "verified"  # from the boundary inward
    assert verdict(op.Always(op.Box([0], [2 - 1e-9]))) == "falsified"


@pytest.mark.parametrize("strategy", [None, *STRATEGIES.values()], ids=repr)
def test_horizon_zero_judges_the_initial_set(strategy):
    def verdict(top):
        specification = op.Always(op.Box([0], [top]))
        return (
            system(lambda x, u: [1], [0], [1], horizon=0, specification=specification)
            .verify(strategy)
            .verdict
        )

    assert (verdict(1), verdict(0.99)) == ("verified", "falsified")


def test_a_stiff_plant_ends_in_unknown():
    attributes = {"integration": "continuous", "specification": op.Always(op.Box([-2], [2]))}
    loop = system(lambda x, u: [-1e6 * x[0] + u[0]], [0.9], [1], linear_controller([1.0]), **attributes)
    report = loop.verify()
    assert report.verdict == "unknown"
    assert "stiff" in str(report)
    np.testing.assert_allclose(loop.simulate([1]).states[0, 1], 1e-6, rtol=1e-5)


def test_a_plant_that_escapes_is_not_verified():
    # x = 1 / (1 / x0 - t) is infinite by t = 1.
    attributes = {
        "integration": "continuous",
        "horizon": 15,
        "specification": op.Always(op.Box([0], [np.inf])),
    }
    loop = system(lambda x, u: [x[0] ** 2], [1], [1.1], **attributes)
    report = loop.verify()
    assert report.verdict == "unknown"
    assert "escape" in str(report)
    with pytest.raises(op.OvertPolyError, match="escapes"):
        loop.reach()


@pytest.mark.parametrize("cut", [False, True])
def test_a_side_may_end_at_minus_zero(cut):
    start = op.Box([0, 0.0], [1, -0.0])
    loop = small.system(lambda x, u: [-x[0], 0], [0, 0], [1, 0], disturbance=op.Box([0, 0.0], [1, -0.0]))
    loop.initial_set = start & op.Polytope([[1, 1]], [0.5]) if cut else start
    loop.specification = op.Always(op.Box([-1, -1], [2, 1]))
    assert loop.verify(max_cells=1).verdict == "verified"

"""Each allowance for rounding, held to its own claim in fractions.

A line's own error has room to spare, which would hide the lack of a pad beside it. So these use exact lines.
"""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

import overtpoly as op
from overtpoly._graph.expressions import compile_expressions, real_symbols
from overtpoly._graph.function import _around
from overtpoly._graph.intervals import bound_outputs
from overtpoly._graph.proportion import _rounded_up
from overtpoly._graph.specialization import next_jump
from overtpoly._graph.staircase import FLOOR
from overtpoly._milp.linear import Linear, as_linear
from overtpoly._results.probability import least_masses, least_sum
from overtpoly._sets.linear import Domain, Linearization
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step import branching, flow, flowpipe, paving, rough, sliding, switching
from overtpoly._step.linearization import _Passes, linearize
from overtpoly._step.picard import Corridor, corridor
from tests.exact import exact, make_loop, within
from tests.sets.test_rounding import bare, below

CELLS = 40
x, y = real_symbols("xy")
PLANE = compile_expressions([0.3 * x - 0.7 * y], [x, y], "plane")
SPAN = Linearization(
    np.zeros((2, 1)), np.zeros((1, 2, 2)), np.ones((2, 1)), None, -np.ones((2, 1)), np.ones((2, 1))
)


def line_of(centre, jacobian, error=0.0):
    return Linearization(centre, jacobian, np.zeros_like(centre) + error, np.zeros((*jacobian.shape[:2], 0)))


def points(values):
    return Zonotopes.of_boxes(values, values, np.arange(0))


@pytest.mark.parametrize("side", [0, 1])
def test_a_cut_at_a_guard_allows_for_the_guards_size(rng, side):
    # The guard is 1e6 + offset + slope * (x - centre), and its threshold is 1e6.
    jump = next_jump(compile_expressions([sp.Piecewise((1, 2 * x + y >= 0), (0, True))], [x, y], "step"))
    sets = bare(rng.normal(size=(2, CELLS)), np.tile(np.eye(2), (CELLS, 1, 1)))
    slopes, value = np.zeros((CELLS, 1, 2)), 1e6 + 0.5 * rng.random((1, CELLS))
    slopes[:, 0, 0] = 1 + rng.random(CELLS)
    pieces = branching._Pieces(sets, np.arange(CELLS), np.zeros((CELLS, 1)))
    guard = branching._Guard(jump, pieces, line_of(value, slopes), [])
    limits = np.array([[1e6], [np.inf]] if side else [[-np.inf], [1e6]])
    after = guard._within(np.ones(CELLS, dtype=bool), *limits).sets
    crossing = exact(sets.centre[0]) + (10**6 - exact(value[0])) / exact(slopes[:, 0, 0])
    assert within(after.lower[0], crossing, after.upper[0])


def test_a_segment_of_a_feature_is_rounded_outward(rng, monkeypatch):
    slopes, start = rng.random((CELLS, 1, 2)), rng.normal(size=(2, CELLS))
    slopes[:, 0, 1] = 1.0
    start[1] = -slopes[:, 0, 0] * start[0]  # so that the feature cancels
    bulge = rng.random((2, 2, CELLS))
    monkeypatch.setattr(flowpipe, "linearize", lambda graph, domain: line_of(np.zeros((1, CELLS)), slopes))
    segment, _ = flowpipe.segment_between(points(start), points(-start), bulge, PLANE)
    assert within(
        -segment.start[0, 2], (exact(slopes[:, 0].T) * exact(start)).sum(axis=0), segment.start[1, 2]
    )
    assert within(0, (exact(slopes[:, 0].T) * exact(bulge)).sum(axis=1), segment.bulge[:, 2])


def test_the_domain_of_a_segment_holds_both_ends(rng):
    ends = rng.normal(size=(2, 2, CELLS))
    states = flowpipe.Segment(*(np.stack([-end, end]) for end in ends), np.zeros((2, 2, CELLS)))
    domain = flowpipe._swept(*(points(end).domain() for end in ends), states)
    for sign, end in zip((-1, 1), ends, strict=True):
        assert within(
            0, abs(exact(domain.centre) + sign * exact(domain.generators[0]) - exact(end)), domain.slack
        )


def test_the_domain_of_a_rough_step_holds_all_that_it_sweeps(rng, monkeypatch):
    start, speed, domains = 1e3 * rng.normal(size=(1, CELLS)), rng.random((1, CELLS)), list[Domain]()

    def recorded(graph, domain):
        domains.append(domain)
        return line_of(0 * start, np.zeros((CELLS, 1, 1)))

    monkeypatch.setattr(rough, "linearize", recorded)
    box = Corridor(start - 1, start + 1, np.ones(CELLS, dtype=bool), speed, speed)
    rough.first_order(compile_expressions([x], [x], "rate"), points(start), box, 0.1)
    ends = exact(start) + exact(speed) * [[0], [Fraction(0.1)]]
    assert within(0, abs(ends - exact(domains[0].centre)), domains[0].slack)


def test_the_rates_of_a_corridor_are_rounded_outward(rng):
    rate, start = compile_expressions([sp.Float(1e-3) / 3], [x], "rate"), np.zeros((1, 1))
    low, high = map(exact, bound_outputs(rate, start, start))
    for noise in rng.random((8, 1)):
        box = corridor(rate, points(start), 0.1, noise)
        assert within(box.slowest, np.array([low - exact(noise), high + exact(noise)]), box.fastest)


def test_a_remainder_allows_for_the_powers_of_the_step(rng, monkeypatch):
    coefficients = rng.normal(size=(2, CELLS))
    monkeypatch.setattr(flow, "bound_outputs", lambda *arguments: (coefficients, coefficients))
    box = SimpleNamespace(lower=None, upper=None, found=np.ones(CELLS, dtype=bool))
    low, high = flow.Flow(make_loop(lambda x, u: [x[0]], [0], [1]), 0, disturbed=True)._coefficients(
        box, 2, 0.1
    )
    assert within(low[:, 0], exact(coefficients) * [[Fraction(0.1) ** 2], [Fraction(0.1) ** 3]], high[:, 0])


def test_a_rough_step_allows_for_the_rounding_of_the_disturbances_integral():
    steps = flow.Flow(make_loop(lambda x, u: [0], [0], [1], noise=([-0.3], [0.3])), 0, disturbed=True)
    zero, slopes = np.zeros((1, 1)), np.zeros((1, 1, 2))
    stride = flow.Stride(1, line_of(zero, slopes, 1.0), np.zeros((1, 1, 1)), zero, 0)
    for h in np.arange(1, 9) / 10:
        mended = steps._mended(stride, flow._Rough(np.ones(1, dtype=bool), line_of(zero, slopes)), h)
        assert exact(mended.extra).item() + exact(mended.line.error).item() >= Fraction(h) * exact(
            steps._noise
        )


@pytest.mark.parametrize("cause", ["centre", "dust"])
def test_the_slack_of_a_tile_holds_the_dust_and_the_rounding_of_its_centre(rng, cause):
    centre, dust = 1e3 * rng.normal(size=(2, CELLS)) * (cause == "centre"), 1e3 * (cause == "dust")
    sets = bare(centre, rng.normal(size=(CELLS, 2, 3)), dust)
    tiling = paving._Paving(PLANE, sets, np.ones((CELLS, 1)))
    tiles = tiling._tiles(np.ones((CELLS, 1), dtype=bool), *np.full((2, CELLS, 2, 1), 0.5))
    moved = abs(exact(tiles.offset[:, :, 0]) - exact(tiling._frame).sum(axis=2) / 2)
    assert within(0, moved + exact(sets.dust.T), tiling._slack)


@pytest.mark.parametrize("cause", ["value", "error", "slopes"])
def test_the_deviation_on_a_tile_is_rounded_outward(rng, cause):
    sets = bare(np.zeros((2, CELLS)), rng.normal(size=(CELLS, 2, 3)))
    tiling, half = paving._Paving(PLANE, sets, np.ones((CELLS, 1))), np.full((CELLS, 2, 1), 0.5)
    value, error = (1e3 * rng.random((CELLS, 1, 1)) * (cause == name) for name in ("value", "error"))
    slopes, offset = rng.normal(size=(CELLS, 1, 2, 1)), rng.normal(size=(CELLS, 2, 1)) / 9
    common = slopes[..., 0] * (cause == "value")
    tiles = paving._Tiles(None, half, half, offset, value, slopes, error, None)
    centre, radius, _ = tiling._deviations(tiles, common)
    for cell in range(CELLS):
        turn = exact(slopes[cell, :, :, 0]) - exact(common[cell])
        real = exact(value[cell]) - exact(common[cell]) @ exact(offset[cell])
        reach = abs(turn @ exact(tiling._frame[cell])).sum() / 2 + abs(turn) @ exact(tiling._slack[cell])
        assert within(0, abs(real - exact(centre[cell])) + reach + exact(error[cell]), radius[cell])


def greatest(objective, normal, room):
    """Of ``objective @ e`` where ``|e| <= 1`` and ``normal @ e + room >= 0``, by duality."""
    prices = [0, *(-a / b for a, b in zip(objective, normal, strict=True) if a * b < 0)]
    return min(abs(objective + price * normal).sum() + price * room for price in prices)


@pytest.mark.parametrize("share", [-1, -0.3, 2])
def test_a_constrained_bound_is_rounded_outward(rng, share):
    objective, normal = rng.normal(size=(2, CELLS, 12))
    normal[:, 0] *= 1e-6
    room = -below(-Fraction(share) * abs(exact(normal)).sum(axis=1))
    real = [greatest(*map(exact, parts)) for parts in zip(objective, normal, room, strict=True)]
    assert within(-np.inf, np.array(real), switching._constrained(objective, normal, room))


def sides_of(monkeypatch, cell, value, slopes, error=0.0):
    line = line_of(np.array([[value]]), np.array([[slopes]]), error)
    monkeypatch.setattr(switching, "linearize", lambda graph, domain: line)
    return switching.Sides(PLANE, cell)


def test_the_crossing_of_a_guard_is_rounded_outward(rng, monkeypatch):
    for value, error in rng.random((8, 2)) * [1, 1e-3]:
        sides = sides_of(monkeypatch, points(np.zeros((2, 1))), value, [1.0, 1.0], error)
        assert within(-np.inf, exact([-value, value]) + Fraction(error), sides.crossing)


@pytest.mark.parametrize("thin", ["direction", "normal"])
def test_the_reach_of_a_side_allows_for_products_that_cancel(rng, monkeypatch, thin):
    for edge, other in rng.normal(size=(60, 2, 5)):
        across = other - edge * (edge @ other) / (edge @ edge)
        normal, direction = (across, edge) if thin == "normal" else (0 * edge, across)
        cell = bare(np.zeros((5, 1)), edge[None, :, None])
        found = sides_of(monkeypatch, cell, 0.0, normal).greatest(np.array([[direction]] * 2))
        for sign, bound in zip((-1, 1), found[:, 0], strict=True):
            parts = (exact([vector]) @ exact(edge) for vector in (direction, sign * normal))
            assert greatest(*parts, 0) <= bound


@pytest.mark.parametrize("inverted", [True, False])
def test_the_frame_of_a_guards_tiles_holds_the_cell(rng, monkeypatch, inverted):
    if not inverted:
        monkeypatch.setattr(np.linalg, "inv", np.zeros_like)
    for generators in rng.normal(size=(10, 1, 2, 4)):
        sides = sides_of(monkeypatch, bare(np.zeros((2, 1)), generators), 0.0, [1.0, 0.5])
        sides._frame()
        weights = exact(sides._weights)
        assert within(0, abs(weights).sum(axis=1), 1)
        assert within(
            0, abs(exact(sides._generators) - exact(sides._basis) @ weights).sum(axis=1), sides._slack
        )


def test_an_interval_is_within_its_centre_and_radius(rng):
    lower, upper = -rng.random(CELLS), 1e3 * rng.random(CELLS)
    centre, radius = _around(lower, upper)
    assert within(0, abs(exact([lower, upper]) - exact(centre)), radius)


def test_a_staircase_allows_for_rounding(rng):
    slope, ends = rng.random(CELLS), 0.5 + rng.random(CELLS) / 4
    low, high = FLOOR.deviation(slope, ends, ends)
    assert within(low, -exact(slope) * exact(ends), high)
    assert FLOOR.cell(2.0**53).high >= 2**53 + 1


def test_a_linear_expression_allows_for_rounding(rng):
    constant, coefficients = rng.normal(size=CELLS), rng.random((CELLS, 3))
    vector = Linear(np.arange(3), coefficients, constant, np.zeros(CELLS))
    assert within(-np.inf, exact(constant) + exact(coefficients).sum(axis=1), vector.bounds()[1])
    total = vector + vector[::-1]
    assert within(0, abs(exact(total._constant) - exact(constant) - exact(constant[::-1])), total._error)
    assert abs(Fraction(1, 3) - Fraction(1 / 3)) <= as_linear(1 / 3)._error.item()


def test_the_error_on_a_guards_tile_holds_the_slack(monkeypatch):
    sides = sides_of(monkeypatch, bare(np.zeros((2, 1)), np.eye(2)[None]), 0.0, [1.0, 0.5], 1e6)
    sides._frame()
    monkeypatch.setattr(
        switching,
        "linearize",
        lambda *_: Linearization(
            np.zeros((1, 1)), np.ones((1, 1, 2)), np.full((1, 1), 1e6), np.ones((1, 1, 2))
        ),
    )
    assert sides._lined(np.zeros((1, 2)), np.ones((1, 2))).error > 1e6


def test_an_implied_limit_is_rounded_up():
    assert _rounded_up(Fraction(1, 3)) > Fraction(1, 3)


def test_probabilities_are_rounded_outward(rng):
    assert least_sum(np.array([0.1, 0.2])) <= Fraction(0.1) + Fraction(0.2)
    whole = op.Box([0], [1])
    for edge in rng.random(8) / 1000:
        sliver = op.Partition(whole, [[0, edge]], [[edge, 1]], [1, 0])
        assert sliver.failure_probability()[1] >= 1 - Fraction(edge)


def test_a_box_in_the_place_of_a_lost_line_holds_both_its_ends():
    steps, start = flow.Flow(make_loop(lambda x, u: [0], [0], [1]), 0, disturbed=True), np.zeros((2, 1))
    sets, still = Zonotopes.of_boxes(start, start + 1, np.arange(2)), np.zeros((1, 1))
    lost = Linearization(still, np.zeros((1, 1, 2)), still + np.nan, np.zeros((1, 1, 2)))
    box = Corridor(start - 1, start + 2, np.ones(1, dtype=bool), still, still)
    line = steps._confined(flow.Stride(1, lost, None, still, 0), sets, box, 0.1, still, None).line
    assert line.centre - line.error <= 0 and line.centre + line.error >= 1


def test_a_constant_in_the_place_of_a_line_has_no_slope():
    graph = compile_expressions([sp.Abs(x * y) * sp.Abs(x + y)], [x, y], "bent")
    sets = Zonotopes.of_boxes(np.full((2, 1), -1.0), np.full((2, 1), 2.0), np.arange(2))
    line = linearize(graph, sets.domain(), intervals=True)
    corners = np.array([[-1.0, 0, 2, 2], [-1, 0, 0, 2]])
    apart = graph.evaluate(corners) - line.centre - line.jacobian[0] @ (corners - sets.centre)
    assert line.error < 8.001 and np.all(np.abs(apart) <= line.error + 1e-12)


def test_a_narrowed_range_has_room_for_its_own_ends(rng):
    centre, reach = 1e3 * rng.normal(size=(2, CELLS)), rng.random((2, CELLS))
    passes = _Passes(PLANE, Domain(centre, reach[None], 0 * centre, centre - 9, centre + 9, 1), False)
    passes._narrow(np.arange(2), 0)
    low, high = passes.bounds(slice(2))
    assert within(low, exact(centre) + exact([-reach, reach]), high)


@pytest.mark.parametrize("cause", ["defect", "centre"])
def test_a_slide_measures_what_its_rounded_model_lacks(rng, monkeypatch, cause):
    relay, cell = SimpleNamespace(guard=PLANE, maps=(PLANE, PLANE)), points(np.zeros((2, 1)))
    for directions, value in zip(rng.normal(size=(20, 2, 4)), rng.normal(size=(20, 4)), strict=True):
        readings = np.linalg.pinv(directions) @ np.eye(2, 5, 2) * (cause == "defect")
        size, value = np.full(2, float(cause == "defect")), value * (cause == "centre")
        model, ends = sliding._Model(np.zeros((2, 2)), directions, readings), np.r_[size, value]
        monkeypatch.setattr(sliding, "_model", lambda *_, model=model: model)
        monkeypatch.setattr(sliding, "_bounds", lambda *_, ends=ends: (ends, ends))
        monkeypatch.setattr(sliding, "linearize", lambda *_, **__: SPAN)
        centre, error = sliding._step(relay, cell, 1).vectors[:2]
        defect = abs(exact(np.eye(2)) - exact(directions) @ exact(readings[:, 2:4])) @ exact(size)
        assert within(0, defect + abs(exact(directions) @ exact(value) - exact(centre)), error)


def test_the_readings_of_a_slide_allow_for_the_sum_of_their_slopes(rng, monkeypatch):
    # The cell is the diagonal, along which the two slopes of a reading cancel.
    cell = bare(np.zeros((2, 1)), np.ones((1, 2, 1)))
    sides = SimpleNamespace(greatest=lambda directions: np.abs(directions.sum(axis=2)))
    readings, slopes = np.zeros((CELLS, 5)), rng.random((1, CELLS, 2))
    readings[:, :2] = [1e3, -1e3]
    monkeypatch.setattr(sliding, "linearize", lambda *_, **__: line_of(np.zeros((CELLS, 1)), slopes))
    both = compile_expressions([x, y], [x, y], "both")
    low, high = sliding._bounds(readings, sides, (both, both), cell)
    assert within(low, exact(slopes[0]).sum(axis=1), high)


def test_the_mass_of_a_box_is_rounded_down(rng):
    whole, (lower, upper) = op.Box([-0.3], [1.1]), np.sort(rng.random((2, 1, CELLS)), axis=0)
    real = (exact(upper[0]) - exact(lower[0])) / (Fraction(1.1) + Fraction(0.3))
    assert within(least_masses(whole, lower, upper, [None], ["x"]), real, 1)

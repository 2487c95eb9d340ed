import numpy as np
import pytest

from overtpoly._graph import table
from overtpoly._graph.builder import Builder
from overtpoly._kernel.loader import KERNEL
from overtpoly._sets.zonotopes import Zonotopes
from overtpoly._step.folding import UNSTABLE, fold, unknown_phases
from overtpoly._step.linearization import Tape, linearize
from tests.exact import exact, network, trace, within


def boxes(lower, upper):
    return Zonotopes.of_boxes(lower, upper, np.arange(len(lower))).domain()


def learned(graph, domain, phases=None):
    phases = unknown_phases(graph, 1)[0] if phases is None else phases.copy()
    folded = fold(graph, phases)
    folded.learn(Tape(folded.graph, domain), phases)
    return phases


def assert_agrees(graph, folded, points):
    """Bounds on the folded graph hold for the real-number value of the original."""
    line = linearize(folded, boxes(points, points))
    for k, point in enumerate(points.T):
        miss = trace(graph, exact(point))[graph.outputs] - exact(line.centre[:, k])
        assert within(-line.error[:, k], miss, line.error[:, k])
    return line.error.max()


@pytest.mark.parametrize(
    "function", [table.RELU, table.ABS, table.leaky_relu(0.1), table.clip(-0.2, 0.4)], ids=repr
)
def test_a_folded_network_is_smaller_and_agrees_on_its_cell(rng, function):
    graph, centre = network(rng, (2, 12, 12, 12, 2), function), rng.normal(size=(2, 1))
    phases = None
    for radius in (0.3, 0.1, 0.0):
        phases = learned(graph, boxes(centre - radius, centre + radius), phases)
        points = centre + radius * np.array([[-1, -1, 1, 1, 0], [-1, 1, -1, 1, 0]])
        assert assert_agrees(graph, fold(graph, phases).graph, points) < 1e-11
    assert fold(graph, phases).graph.size == 4


@pytest.mark.parametrize(("point", "bias"), [(1e6, 0.0), (0.0, 1e6)])
def test_the_rounding_of_multiplied_weights_is_covered(rng, point, bias):
    # The layers nearly cancel, so the folded weight is far smaller than its own rounding would suggest.
    first, second = rng.uniform(1, 2, (30, 1)), rng.normal(size=(4, 30))
    second[:, -1] = -(second[:, :-1] @ first[:-1, 0]) / first[-1]
    builder = Builder(1)
    hidden = builder.apply(table.RELU, builder.affine(builder.inputs, first, bias * first[:, 0]))
    graph, points = builder.finish(builder.affine(hidden, second)), np.full((1, 1), point)
    folded = fold(graph, learned(graph, boxes(points, points))).graph
    assert folded.size == 5
    assert assert_agrees(graph, folded, points) < 1e-4


def test_the_rounding_of_saturated_neurons_is_covered(rng):
    weight = 1e6 * rng.normal(size=(4, 30))
    weight[:, -1] = -weight[:, :-1].sum(axis=1)
    builder = Builder(1)
    hidden = builder.apply(table.clip(-1.0, 0.7), builder.affine(builder.inputs, np.ones((30, 1))))
    graph, point = builder.finish(builder.affine(hidden, weight)), np.ones((1, 1))
    assert assert_agrees(graph, fold(graph, learned(graph, boxes(point, point))).graph, point) < 1e-5


def test_smooth_layers_and_products_are_kept(rng):
    builder = Builder(2)
    hidden = builder.call(network(rng, (2, 20, 20, 2)), builder.inputs)
    graph = builder.finish(builder.multiply(builder.apply(table.TANH, hidden), builder.inputs))
    point = rng.normal(size=(2, 1))
    folded = fold(graph, learned(graph, boxes(point, point))).graph
    assert folded.size < 15
    assert assert_agrees(graph, folded, point) < 1e-11


@pytest.mark.parametrize(
    ("lower", "upper", "piece"),
    [
        ([-3, -2], [-2, -1.5], 0),
        ([-0.5, 0], [0, 0.5], 1),
        ([2, 3], [3, 4], 2),
        ([0, 2], [0.5, 3], UNSTABLE),
        ([2, 0], [3, 0.5], UNSTABLE),
        ([0, 0], [0.5, 1 + 1e-15], UNSTABLE),
        ([2, np.nan], [3, np.nan], UNSTABLE),
    ],
)
def test_a_piece_is_learned_only_if_every_cell_stays_on_it(lower, upper, piece):
    builder = Builder(1)
    graph = builder.finish(builder.apply(table.clip(-1.0, 1.0), builder.inputs))
    assert learned(graph, boxes(np.array([lower], float), np.array([upper], float))).tolist() == [piece]


def test_a_graph_with_a_restricted_function_is_left_whole(rng):
    builder = Builder(2)
    graph = builder.finish(builder.apply(table.LOG, builder.call(network(rng, (2, 20, 1)), builder.inputs)))
    assert fold(graph, np.ones(20, dtype=np.int8)).graph.nodes == graph.nodes


def test_a_few_cells_keep_what_is_known_without_a_new_fold(rng):
    graph = network(rng, (2, 12, 12, 1))
    phases = unknown_phases(graph, 1)[0]
    plain, point = fold(graph, phases), np.full((2, 1), 0.3)
    plain.learn(Tape(plain.graph, boxes(point, point + 1e-3)), phases)
    known, few = phases.copy(), fold(graph, phases, 1)
    assert (few is plain) == bool(KERNEL.native)
    assert fold(graph, phases, 10**6).graph.size < plain.graph.size
    few.learn(Tape(few.graph, boxes(point - 9, point + 9)), phases)
    assert np.array_equal(phases, known)

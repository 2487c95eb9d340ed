import pytest
import sympy as sp
from matplotlib.figure import Figure

import overtpoly as op
from tests.milp.examples import network, system


@pytest.fixture(scope="module")
def chain():
    return system(
        lambda x, u: [x[1], u[0], sp.sin(x[2])],
        network(1, 3, 1),
        [0, 0, 0],
        [1, 1, 1],
        states=("position", "speed", "$clock$"),
        inputs=("force",),
        observation=lambda x: [x[0]],
    )


def test_ancestors_follow_the_data_across_steps(chain):
    graph = op.DependencyGraph(chain, steps=2)
    assert graph.ancestors("$clock$") == (("$clock$", 0), ("$clock$", 1))
    assert graph.ancestors("position", 1) == (("position", 0), ("speed", 0))
    assert ("force", 0) in graph.ancestors("position")
    assert ("force", 1) not in graph.ancestors("position")
    assert graph.ancestors("force", 0) == (("position", 0),)
    assert (("force", 1), ("speed", 2)) in graph.edges


def test_the_drawing_has_every_vertex_and_edge(chain):
    graph, figure = op.DependencyGraph(chain.loop, steps=2), Figure()
    ax = graph.plot("position", ax=figure.subplots())
    figure.draw_without_rendering()
    assert len(ax.texts) == len(graph.vertices) + len(graph.edges)


def test_bad_arguments_are_named(chain):
    with pytest.raises(op.OvertPolyError, match="no 'height'"):
        op.DependencyGraph(chain).ancestors("height")
    with pytest.raises(op.OvertPolyError, match="steps"):
        op.DependencyGraph(chain, steps=0)
    with pytest.raises(op.OvertPolyError, match="system"):
        op.DependencyGraph("tora")

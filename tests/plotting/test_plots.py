import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg

import overtpoly as op
from overtpoly._plotting.geometry import reachable_sets, shadow
from overtpoly._plotting.window import Span
from tests.results.examples import falsified, for_all_time, spiral, unbounded

SPANS = [Span(-3, 3), Span(-3, 3)]


@pytest.fixture(autouse=True)
def _no_windows(monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    yield
    pyplot.close("all")


def drawn(ax):
    """The artists by their names in the legend, once the figure has been rendered."""
    FigureCanvasAgg(ax.figure).draw()
    assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


@pytest.mark.parametrize(("side", "slack"), [(1, 1.001), (3, 1.001), (64, 1.03)])
def test_the_drawn_sets_are_the_projected_shapes_and_not_their_boxes(side, slack):
    tube = spiral(side)
    sets = reachable_sets(tube.lower, tube.upper, tube._shapes, SPANS)
    for step, shape in enumerate(sets):
        area = (0.4 * 0.9 ** tube.time[step]) ** 2
        assert area <= shape.area <= slack * area
        assert shapely.intersects_xy(shape, *tube._runs.states[:, :, step]).all()
    assert sets[2].area < 0.6 * tube[2].volume


def test_a_zonotope_with_many_generators_is_covered_and_cut_to_the_box():
    rng = np.random.default_rng(0)
    zonotope = rng.normal(size=(2, 61)) * 0.8 ** np.arange(61)
    zonotope[1, 3:5] = 0.0, -0.0
    shapes = np.stack([zonotope, np.full_like(zonotope, np.nan)])[:, None]
    directions = rng.normal(size=(2, 500))
    corners = zonotope[:, :1] + zonotope[:, 1:] @ np.sign(zonotope[:, 1:].T @ directions)
    (whole,) = reachable_sets(np.full((2, 1), -np.inf), np.full((2, 1), np.inf), shapes, SPANS)
    assert shapely.intersects_xy(whole, *corners).all()
    assert whole.area < 1.01 * shapely.MultiPoint(corners.T).convex_hull.area
    (cut,) = reachable_sets(np.zeros((2, 1)), np.full((2, 1), np.inf), shapes, SPANS)
    assert min(cut.bounds) == pytest.approx(0, abs=1e-5)


def test_regions_are_drawn_where_they_are():
    labels = ("a", "b", "c")
    disc = op.Inequality(lambda x: [(x[0] - 1) ** 2 + x[1] ** 2 <= 1, x[2] + x[0] >= 5])
    assert shadow(disc, labels, (1, 0), SPANS).bounds == pytest.approx((-1, 0, 1, 2), abs=0.01)
    assert shadow(disc, labels, (1, 0), SPANS).area == pytest.approx(np.pi, rel=0.01)
    wall = op.Polygon(shapely.box(0, 1, 2, 3), states=("c", "a"))
    assert shadow(wall, labels, (0, 2), SPANS).bounds == (1, 0, 3, 2)
    assert shadow(wall, labels, (None, 0), SPANS).bounds[1::2] == pytest.approx((1, 3), abs=1e-5)
    half = op.Polytope([0, -2, 0], -1)
    assert shadow(half, labels, (None, 1), SPANS).bounds[1] == pytest.approx(0.5)


def test_a_report_shows_the_regions_the_runs_and_the_failure():
    report = falsified(spiral(between=True))
    ax = pyplot.subplots()[1]
    assert report.plot(ax=ax) is ax
    artists = drawn(ax)
    assert {"reachable set", "between samples", "simulated runs", "avoid", "goal", "counterexample"} < set(
        artists
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("b", "a", "Spiral: falsified")
    np.testing.assert_allclose(
        artists["fails at time 2"].get_xydata()[0], report.counterexample.states[::-1, 4]
    )
    assert "simulated runs" not in drawn(report.plot(runs=False))


def test_bands_follow_the_bounds_and_regions_their_steps():
    tube = replace(spiral(), _specification=op.Always(op.Box([-np.inf, -2], [np.inf, 2]), steps=(2, 6)))
    ax = tube.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "b")
    corners = {tuple(point) for point in drawn(ax)["reachable set"].get_path().vertices}
    assert corners == {(t, y) for side in tube["b"] for t, y in zip(tube.time, side, strict=True)}
    assert drawn(ax)["outside the safe set"].get_path().get_extents().intervalx.tolist() == [1, 3]


def test_bands_take_one_axes_or_one_for_each_state():
    tube = spiral()
    assert [ax.get_ylabel() for ax in tube.plot(kind="bands")] == ["a", "b"]
    assert [ax.get_ylabel() for ax in tube.plot(ax=pyplot.subplots(2)[1])] == ["a", "b"]
    assert {"a", "b"} < set(drawn(tube.plot(kind="bands", ax=pyplot.subplots()[1])))
    assert set(drawn(tube._runs.plot(ax=pyplot.subplots()[1]))) == {"a", "b"}
    assert tube._runs.plot(states=("b", 0)).get_xlabel() == "b"


def test_tubes_on_the_same_axes_get_their_own_colours_and_stay_in_view():
    ax = spiral().plot(states="a", label="near")
    far = op.Tube([0, 1], [[50, 50]], [[60, 60]])
    artists = drawn(far.plot(ax=ax, label="far"))
    assert artists["near"].get_edgecolor() != artists["far"].get_edgecolor()
    assert ax.get_ylim()[0] < -1 < 60 < ax.get_ylim()[1]


@pytest.mark.parametrize("kind", [None, "bands"])
@pytest.mark.parametrize(
    "result",
    [
        unbounded(),
        falsified(spiral(steps=0, between=True)),
        falsified(spiral(labels=(r"$\nosuch$", "$a_{$"))),
        op.Tube([0, 1], [[1, 1]], [[1, 1]]),
        op.Tube([0, 1], [[0, -1e308], [1e6, 1e6]], [[1e-12, 1e308], [1e6, 1e6]]),
    ],
    ids=repr,
)
def test_awkward_results_can_be_drawn(result, kind):
    assert "reachable set" in drawn(np.ravel(result.plot(kind=kind))[0])


def test_bounds_that_blow_up_leave_the_runs_in_sight():
    tube = spiral()
    assert replace(tube, upper=tube.upper + 1e9 * (tube.time > 3)).plot(states="a").get_ylim()[1] < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "3d"}, "kind must be"),
        ({"states": "c"}, "no state 'c'"),
        ({"states": "a", "kind": "phase"}, "two different states"),
        ({"states": []}, "Choose some"),
        ({"ax": "left"}, "Matplotlib Axes"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(op.OvertPolyError, match=message):
        spiral().plot(**options)


def test_matplotlib_loads_on_first_use():
    code = "import sys, overtpoly; overtpoly.load; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_drawing_again_on_our_own_figure_keeps_one_legend():
    tube = spiral(1)
    axes = tube.plot(kind="bands", label="first")
    tube.plot(ax=axes, label="second")
    (legend,) = axes[0].figure.legends
    assert {"first", "second"} <= {text.get_text() for text in legend.get_texts()}
    assert all(ax.get_legend() is None for ax in axes)


def test_a_missed_goal_is_not_said_to_fail_at_an_instant():
    report = op.systems.Pendulum(specification=op.Eventually(op.Box([5, -1], [6, 1])), horizon=3).verify()
    label = f"nearest the goal at time {report.failure_time:g}"
    assert label in drawn(report.plot())
    assert label in " ".join(str(report).split())


@pytest.mark.parametrize("option", [{"color": "blu"}, {"runs": 5}, {"runs": spiral()._runs}])
def test_a_bad_option_is_refused_before_a_figure_is_made(option):
    with pytest.raises(op.OvertPolyError, match=f"{next(iter(option))} must be"):
        spiral().plot(**option)
    assert not pyplot.get_fignums()


def test_a_proof_for_all_time_is_drawn_on_past_its_tube(tmp_path):
    safe, small = op.Box([-3, -3], [3, 3]), op.Box([-1.8, -1.8], [1.8, 1.8])
    report = for_all_time("verified", invariant=op.Box([-1.6, -1.5], [1.6, 1.5]))
    tube = replace(report.reach, _specification=op.Always(safe, steps=(9, None)) & op.Settles(small))
    replace(report, reach=tube).save(tmp_path / "report.npz")
    report = op.load(tmp_path / "report.npz")
    ax = report.plot(states="a")
    extents = {patch.get_label(): patch.get_path().get_extents() for patch in ax.patches}
    assert ax.get_title() == "Spiral: verified for all time"
    assert [extents[name].x0 for name in ("invariant", "goal (projected)", "outside the safe set")] == [
        4,
        4,
        4.5,
    ]
    assert extents["invariant"].intervaly == pytest.approx([-1.6, 1.6], abs=1e-5)
    assert 4.5 < ax.get_xlim()[1] < extents["invariant"].x1
    names = {patch.get_label() for patch in report.plot().patches}
    assert {"invariant", "goal (in the end)", "outside the safe set (from step 9)"} <= names
    assert len(report.plot(kind="margin")) == 2


def test_an_invariant_that_holds_from_the_start_is_drawn_whole_from_there():
    tube = op.Tube([0.0], [[18]], [[19]])
    ax = op.Report("verified", tube, invariant=op.Box([17], [23])).plot()
    (patch,) = (patch for patch in ax.patches if patch.get_label() == "invariant")
    assert patch.get_path().get_extents().x0 == 0 and ax.get_xlim()[0] > -0.1 and ax.get_ylim()[1] > 23

"""A partition answers as its boxes do, and its probabilities hold the exact ones."""

import csv
import json
import math
from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from scipy import stats

import overtpoly as op
from overtpoly._plotting import tiles
from overtpoly._results.locating import highest_rank
from tests.results.examples import bisected, in_ball

SQUARE = op.Box([-1.1, -1.3], [1.2, 1.7])
DISC = bisected(SQUARE, 1500, in_ball, labels=("a", "b"))
LINE = op.Partition(op.Box([0, 5], [4, 5]), [[0, 2, 3], [5] * 3], [[2, 3, 4], [5] * 3], [1, 0, -1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def holding(lower, upper, points):
    return ((points[:, None] >= lower.T) & (points[:, None] <= upper.T)).all(axis=2)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_classify_agrees_with_a_look_at_every_box(n):
    rng = np.random.default_rng(n)
    partition = bisected(op.Box([-0.3] * n, [1.2] * n), 1000, in_ball)
    corners = np.where(rng.random(partition.lower.shape) < 0.5, partition.lower, partition.upper).T
    points = np.vstack([rng.uniform(-1.2, 1.3, (500, n)), corners, np.full((1, n), np.inf)])
    inside = holding(partition.lower, partition.upper, points)
    decided = [inside[:, partition.verdicts == code].any(axis=1) for code in (1, -1)]
    expected = np.select(decided, ["verified", "falsified"], "unknown")
    assert set(expected) == set(op.Verdict)
    assert partition.classify(points).tolist() == expected.tolist()
    assert [partition.classify(point) for point in points[::50]] == expected[::50].tolist()
    assert partition.classify(np.empty((0, n))).shape == (0,)


@pytest.mark.parametrize("samples", [3, 400])
def test_points_are_found_in_boxes_that_no_bisection_made(samples):
    rng = np.random.default_rng(0)
    lower, points, ranks = rng.random((3, 6000)), rng.random((samples, 3)), rng.integers(1000, size=6000)
    upper = lower + rng.exponential(0.1, lower.shape)
    expected = (holding(lower, upper, points) * ranks).max(axis=1)
    assert highest_rank(lower, upper, ranks, points.T).tolist() == expected.tolist()


def test_a_side_without_width_has_no_part_in_shares_or_probabilities():
    assert LINE.shares == pytest.approx({"verified": 0.5, "falsified": 0.25, "unknown": 0.25})
    assert LINE.boxes(op.Verdict.UNKNOWN) == [op.Box([2, 5], [3, 5])]
    assert list(LINE.classify([[2, 5], [2.5, 5], [3, 5], [1, 5.1]])) == [
        "verified",
        "unknown",
        "falsified",
        "unknown",
    ]
    assert LINE.failure_probability([stats.uniform(0, 4), stats.norm(99, 1)]) == pytest.approx((0.25, 0.5))
    point = op.Partition(op.Box([1], [1]), [[1]], [[1]], [-1])
    assert (point.shares["falsified"], point.failure_probability()) == (1, (1, 1))


def test_a_set_that_is_all_decided_has_its_probability():
    assert replace(LINE, verdicts=[1, 1, 1]).failure_probability() == (0, 0)
    assert replace(LINE, verdicts=[1, 1, -1]).failure_probability() == pytest.approx((0.25, 0.25))


def test_the_shares_hold_the_area_of_the_disc():
    share = math.pi / SQUARE.volume
    assert DISC.shares["verified"] < share < 1 - DISC.shares["falsified"]
    assert sum(box.volume for box in DISC.boxes("verified")) == pytest.approx(
        DISC.shares["verified"] * SQUARE.volume
    )


def exact_mass(partition, verdict, cdfs):
    return sum(
        math.prod(cdf(high) - cdf(low) for cdf, low, high in zip(cdfs, box.lower, box.upper, strict=True))
        for box in partition.boxes(verdict)
    )


@pytest.mark.parametrize("seed", range(30))
def test_uniform_probabilities_are_rounded_outward(seed):
    rng = np.random.default_rng(seed)
    whole = op.Box(-rng.uniform(0.5, 1, 3), rng.uniform(0.5, 1, 3))
    partition = bisected(whole, 12, lambda lower, _: np.arange(lower.shape[1]) % 3 - 1, seed)
    widths = [Fraction(high) - Fraction(low) for low, high in zip(whole.lower, whole.upper, strict=True)]
    cdfs = [lambda x, width=width: Fraction(x) / width for width in widths]
    low, high = map(Fraction, partition.failure_probability())
    assert 0 <= exact_mass(partition, "falsified", cdfs) - low < 1e-14
    assert 0 <= high - (1 - exact_mass(partition, "verified", cdfs)) < 1e-14


def test_normal_probabilities_hold_the_exact_ones_and_mass_outside_is_unknown():
    low, high = DISC.failure_probability([stats.norm(0, 0.5), stats.norm(0, 0.5)])
    assert low < math.exp(-2) < high
    with mpmath.workdps(40):
        cdfs = [lambda x: mpmath.ncdf(2 * mpmath.mpf(x))] * 2
        assert 0 <= exact_mass(DISC, "falsified", cdfs) - low < 1e-12
        assert 0 <= high - (1 - exact_mass(DISC, "verified", cdfs)) < 1e-12


@pytest.mark.parametrize("edge", np.linspace(7.5, 8.3, 9))
def test_the_rounding_of_a_cdf_in_its_tail_is_not_taken_for_mass(edge):
    tail = op.Partition(op.Box([-20], [20]), [[-20, edge]], [[edge, 20]], [1, -1])
    low, high = tail.failure_probability([stats.norm()])
    assert low <= stats.norm.sf(edge) <= high < 1e-13


def test_an_atom_on_a_face_is_counted_once():
    low, high = replace(LINE, verdicts=[-1, -1, 1]).failure_probability([stats.randint(1, 5), None])
    assert (low, high) == pytest.approx((0.75, 0.75))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DISC.classify([[1, 2, 3]]), r"\(samples, 2\)"),
        (lambda: DISC.classify([np.nan, 0]), "nan"),
        (lambda: DISC.boxes("safe"), "'verified', 'falsified' or 'unknown'"),
        (lambda: DISC.failure_probability(stats.norm()), "list with one for each state"),
        (lambda: DISC.failure_probability([stats.norm()]), "one for each of a, b"),
        (lambda: DISC.failure_probability([None, 0.5]), "of b must have a cdf"),
        (lambda: DISC.failure_probability([stats.norm(0, -1), None]), "of a gives no probabilities"),
        (lambda: DISC.failure_probability([stats.beta, None]), "with its parameters"),
        (lambda: DISC.plot(states=("a", "a")), "two different"),
        (lambda: DISC.plot(states="c"), "no state 'c'"),
        (lambda: DISC.plot(states="a", through=[0, 9]), "b = 9, outside"),
        (lambda: DISC.plot(through=[0]), "one number for each"),
        (lambda: DISC.plot(ax=3), "Matplotlib Axes"),
        (lambda: replace(LINE, verdicts=[1, 2, 0]), "must be 1"),
        (lambda: replace(LINE, verdicts=[1, 0]), "needs 2 labels"),
        (lambda: replace(LINE, initial_set=op.Box([0, 5], [3, 5])), "lie in its initial set"),
        (lambda: replace(LINE, initial_set=op.Box([0, 5], [8, 5])), "0.5 of its volume"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(op.OvertPolyError, match=message):
        call()


def test_words_never_overstate_what_is_proved():
    nearly = op.Partition(op.Box([0], [1]), [[0, 1e-15]], [[1e-15, 1]], [0, 1])
    assert repr(nearly) == "<Partition: the system, 99.99% verified, 0% falsified, 1e-13% unknown>"
    endless = replace(LINE, provenance={"system": "<Line>", "definition": {"horizon": math.inf}})
    assert "<Line> provably keeps the property from 50% of its starts" in str(endless)
    assert "for all time" in str(endless)
    assert "&lt;Line&gt;" in endless._repr_html_()


def test_files_hold_every_box(tmp_path):
    DISC.save(tmp_path / "disc.npz")
    loaded = op.load(tmp_path / "disc.npz")
    assert (str(loaded), loaded.to_json(), loaded.to_csv()) == (str(DISC), DISC.to_json(), DISC.to_csv())
    np.testing.assert_array_equal(loaded.upper["b"], DISC.upper[1])
    assert json.loads(LINE.to_json())["verdicts"] == ["verified", "unknown", "falsified"]
    last = list(csv.DictReader(LINE.to_csv().splitlines()))[-1]
    assert (last["verdict"], last["x[0]_lower"], last["x[0]_upper"]) == ("falsified", "3.0", "4.0")


def verdict_painted(ax, point):
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(point).astype(int)
    pixel = np.asarray(ax.figure.canvas.buffer_rgba())[-1 - y, x, :3] / 255
    return min(tiles._COLOURS, key=lambda verdict: np.abs(pixel - to_rgb(tiles._COLOURS[verdict])).sum())


@pytest.mark.parametrize("outlines", [0, 10**6])
def test_the_picture_shows_the_slice(outlines, monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_OUTLINES", outlines)
    monkeypatch.setattr(tiles, "_PIXELS", 200)
    ball = bisected(op.Box([-1.2, -1.2, -1.2], [1.2, 2.4, 1.2]), 20000, in_ball, labels="abc")
    ax = ball.plot(states=("b", "a"))
    assert (ax.get_xlabel(), ax.get_title()) == ("b", "Ball, at c=0")
    assert [verdict_painted(ax, at) for at in ((0, 0.7), (1.8, 0))] == ["verified", "falsified"]
    assert verdict_painted(ball.plot(states=("b", "a"), through=[0, 0, 1.19]), (0, 0.7)) == "falsified"
    strip = LINE.plot()
    assert [verdict_painted(strip, (x, 0.5)) for x in (1, 2.5, 3.5)] == ["verified", "unknown", "falsified"]

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import overtpoly as op
from benchmarks.arch_comp import load_euler
from tests.milp.examples import assert_contains, network, paper, swing, system


@pytest.mark.parametrize("relaxation", [False, True])
def test_longer_windows_are_tighter_and_all_are_sound(relaxation):
    example = swing()
    strategies = (op.Concrete, lambda **options: op.HybridSymbolic(2, **options), op.Symbolic)
    tubes = [example.reach(strategy(relaxation=relaxation)) for strategy in strategies]
    for tube in tubes:
        hull = assert_contains(tube, example)[:, -1].prod()
        assert np.all(tube.statistics.proved_by[:, :, 0] == "initial")
        assert ("relaxation" in tube.statistics.proved_by) == relaxation == (tube.statistics.cells > 0)
    volumes = [tube.volume[-1] for tube in tubes]
    assert volumes[2] < 1.15 * hull
    assert max(volumes) < 1.15 * hull if relaxation else volumes[0] > volumes[1] > volumes[2]


def test_windows_of_one_step_are_concrete_and_one_window_is_symbolic():
    example = swing(2)
    for window, same in (
        (1, op.Concrete),
        ([1, 1], op.Concrete),
        (np.array([2]), op.Symbolic),
        (9, op.Symbolic),
    ):
        tube = example.reach(op.HybridSymbolic(window=window, relaxation=False))
        np.testing.assert_array_equal(tube.upper, example.reach(same(relaxation=False)).upper)


def test_the_statistics_count_the_work():
    statistics = swing().reach(paper()).statistics
    assert statistics.binaries > statistics.solves > 0
    assert statistics.unstable_relus > 0
    assert statistics.nodes > 0
    assert set(statistics.proved_by[:, :, 1:].ravel()) == {"interval", "milp"}


@pytest.mark.parametrize("strategy", [op.Concrete(), paper(), paper(op.Symbolic)], ids=repr)
def test_a_property_that_couples_states_is_bounded_directly(strategy):
    together = op.Always(op.Polytope([[1, -1]], [0.11]), steps=(1, 2))
    example = system(
        lambda x, u: [u[0] + 0.1, u[0]],
        network(2, 6, 1, gain=2),
        [-1, -1],
        [1, 1],
        kind="update",
        horizon=2,
        specification=together,
    )
    report = example.verify(strategy)
    assert report.verdict == "verified"
    assert report.reach.upper[0, 1] - report.reach.lower[1, 1] > 0.5


@pytest.mark.parametrize("limit", [0.7, 3.0])
def test_a_nonlinear_property_is_bounded_soundly(limit):
    example = swing(2, specification=op.Always(op.Inequality(lambda x: x[0] ** 2 + x[0] * x[1] <= limit)))
    assert example.verify(paper(op.Symbolic)).verdict == ("verified" if limit > 1 else "falsified")


@pytest.mark.parametrize("processes", [False, True])
def test_an_executor_gives_the_same_tube(processes):
    pool = (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) if processes else ThreadPoolExecutor(2)
    )
    with pool:
        strategy = paper(op.Symbolic, cuts=4)
        serial, parallel = swing(2).reach(strategy), swing(2).reach(strategy, executor=pool)
    np.testing.assert_array_equal([serial.lower, serial.upper], [parallel.lower, parallel.upper])
    assert serial.statistics.nodes == parallel.statistics.nodes


@pytest.mark.parametrize("relaxation", [False, True])
def test_a_time_limit_gives_a_sound_tube_that_says_so(relaxation):
    tube = swing().reach(op.Symbolic(relaxation=relaxation, time_limit=1e-9))
    assert_contains(tube, swing())
    assert any("time limit" in limit for limit in tube.statistics.limits)


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"window": 0}, "window"),
        ({"window": []}, "window"),
        ({"window": [2, 0]}, "window"),
        ({"window": "ten"}, "window"),
        ({"window": [2, 2]}, "add up to 4"),
        ({"segments": 0}, "segments"),
        ({"encoder": op.ScipEncoder}, "encoder"),
        ({"relaxation": "yes"}, "relaxation"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_a_bad_option_is_named(options, culprit):
    with pytest.raises(op.OvertPolyError, match=culprit):
        swing().reach(op.HybridSymbolic(**options))


def test_a_continuous_plant_is_refused():
    with pytest.raises(op.OvertPolyError, match="continuous"):
        swing(integration="continuous").reach(op.Concrete())


@pytest.mark.parametrize(
    ("name", "strategy", "step", "volume"),
    [
        ("pendulum", paper(), 9, 5.269e-2),
        ("acc", paper(), 50, 1.51e-2),
        ("tora", op.Concrete(), 20, 2e-3),
        ("unicycle", op.HybridSymbolic(window=10), 50, 1e-8),
    ],
)
def test_the_papers_benchmarks(data, name, strategy, step, volume):
    report = load_euler(name, data / "arch-comp").verify(strategy)
    hull = json.loads((data / "reference" / f"euler-{name}.json").read_text())
    assert report.verdict == ("falsified" if name == "pendulum" else "verified")
    assert report.reach.volume[step] <= volume
    assert np.all(report.reach.lower <= np.array(hull["lower"]) + 1e-10)
    assert np.all(report.reach.upper >= np.array(hull["upper"]) - 1e-10)


def test_runs_from_a_later_windows_box_do_not_count_as_attained(monkeypatch):
    # A budget this small leaves bounds open, so that every window is refined.
    monkeypatch.setattr("overtpoly._reachability.relaxed.RELAXATION_WORK", 1.0)
    example = swing(4)
    tube, tight = example.reach(op.HybridSymbolic(window=2)), example.reach(op.Symbolic(relaxation=False))
    assert_contains(tube, example)
    assert np.all((tight.lower <= tube.attained_lower) & (tube.attained_upper <= tight.upper))

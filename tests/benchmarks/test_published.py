"""Each definition reproduces figures from an independent simulator."""

import numpy as np
import pytest

import overtpoly as op
from benchmarks import forever, hard, jumps, partitions, rows


def states(system, *starts):
    return system.simulate(np.array(starts, dtype=float)).states


def grid(system, count):
    """Evenly spaced starts along the diagonal of the initial set."""
    return np.linspace(system.initial_set.lower, system.initial_set.upper, count)


def distance(box, runs):
    """From the box to the nearest state of the runs, in the max-norm."""
    return np.maximum(box.lower - runs.T, runs.T - box.upper).max(axis=-1).min()


@pytest.mark.parametrize(
    ("pilot", "margins"),
    [
        ("middle", [8.7833, 2.7833, -5.2375, -14.2375, 49.696]),
        ("worst", [6.1, -2.275, -11.275, -20.6, 49.025]),
    ],
)
def test_vcas(pilot, margins, data):
    system = jumps.ROWS[f"vcas-{pilot}-19.5"](data)
    heights = states(system, *([-129, -descent, 25, 1] for descent in jumps.VCAS_VERDICTS[pilot]))[0]
    assert np.abs(heights).min(axis=1) - 100 == pytest.approx(margins[:4], abs=1e-4)
    assert [verdict == "verified" for verdict in jumps.VCAS_VERDICTS[pilot].values()] == [
        m > 0 for m in margins[:4]
    ]
    wide = jumps.ROWS[f"vcas-{pilot}-wide"](data)
    runs = states(
        wide, *([h, rate, 25, 1] for h in np.linspace(150, 250, 21) for rate in np.linspace(-5, 5, 21))
    )
    assert set(runs[3].ravel()) == {1, 4, 6, 8}
    assert np.abs(runs[0]).min() - 100 == pytest.approx(margins[4], abs=0.01)


def test_acas_xu(data):
    system = jumps.ROWS["acas-collision"](data)
    run = states(system, [27811.505, 55413.616, *system.initial_set.lower[2:]])[:, 0]
    assert (np.hypot(*run[:2]).argmin(), np.hypot(*run[:2]).min()) == (58, pytest.approx(309.295, abs=0.01))
    for name, nearest, advisories in ("crossing", 1963, {1, 2, 4}), ("either-side", 2353, {1, 2, 3, 4, 5}):
        system = jumps.ROWS[f"acas-{name}"](data)
        box = system.initial_set
        runs = states(system, *np.random.default_rng(0).uniform(box.lower, box.upper, (1000, 6)))
        assert set(runs[5].ravel()) == advisories
        assert nearest - 1 <= np.hypot(*runs[:2]).min() <= 1.03 * nearest


def test_verisig(data):
    start = [0.0403, 0.0112, 0, 0, 0, 0, 0]
    sampled, whole = (
        states(jumps.ROWS[f"verisig-quadrotor{name}"](data), start) for name in ("", "-continuous")
    )
    np.testing.assert_allclose(sampled, whole, atol=1e-8)
    assert 0.32 - np.abs(sampled[:3]).max() == pytest.approx(0.0072, abs=1e-4)
    runs = states(jumps.ROWS["verisig-mountain-car"](data), [-0.414364, 0, 0], [-0.49, 0, 0], [-0.598, 0, 0])
    arrival = (runs[0] >= 0.45).argmax(axis=1)
    assert (100 + runs[2, 0, arrival[0]], arrival[1]) == (pytest.approx(91.619, abs=0.005), 92)
    assert not np.any((runs[0, 2] >= 0.45) & (100 + runs[2, 2] > 90))


@pytest.mark.parametrize(
    ("name", "start", "margin"),
    [
        ("robot-offset", [-4.967565, 0.5], 1.609),
        ("robot-head-on", [-4.5, -0.047938465876], 0.9571),
        (
            "obstacle-6",
            [-5.1906796006, -0.0058199391, 2.576562964, 0.9898164772, -0.003440112, -0.0085549368],
            0.286,
        ),
        ("overt-top", [-0.87103, 0.051868, 0.1, 0.078369, 0.014163, 0.045702], 0.0596),
    ],
)
def test_the_closest_run_to_an_obstacle(name, start, margin, data):
    system = hard.ROWS[name](data)
    assert start in system.initial_set
    assert distance(system.specification.region, states(system, start)) == pytest.approx(margin, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "steps"), [("mountain-car", (123, 131)), ("mountain-car-continuous", (81, 91))]
)
def test_when_the_mountain_cars_arrive(name, steps, data):
    system = jumps.ROWS[name](data, horizon=140)
    runs = states(system, *grid(system, 501))
    arrival = system.specification.region.contains(runs.reshape(2, -1).T).reshape(501, -1).argmax(axis=1)
    assert (arrival.min(), arrival.max()) == steps
    assert jumps.ROWS[f"{name}-{steps[1] - 1}"].expected == "falsified"


def test_the_pole_stays_up_and_the_swing_lingers_at_its_saddle(data):
    system = jumps.ROWS["cartpole-100"](data)
    corners = 0.1 * np.indices([2] * 4).reshape(4, -1).T - 0.05
    assert np.abs(states(system, *corners)[2]).max() == pytest.approx(0.05416, abs=1e-4)
    lingering = states(hard.ROWS["swing-up"](data), [0.41150224201462954, 0])
    assert np.cos(lingering[0, 0, 150]) == pytest.approx(0.91652, abs=1e-4)


@pytest.mark.parametrize(
    "name", [name for name in partitions.ROWS if not name.startswith(("preimage", "acas"))]
)
def test_the_true_share_of_a_region_of_attraction(name, data):
    row, rng = partitions.ROWS[name], np.random.default_rng(0)
    system = row(data)
    starts = rng.uniform(system.initial_set.lower, system.initial_set.upper, (1000, system.nstates))
    assert row.keeps(system, rows.simulate(system, starts, 700, rng)).mean() == pytest.approx(
        row.expected, abs=0.035
    )


@pytest.mark.parametrize("steps", partitions.PREIMAGE_AREAS)
def test_the_area_of_a_preimage(steps, data):
    row = partitions.ROWS[f"preimage-{steps}"]
    system, starts = row(data), np.random.default_rng(0).uniform([-2.5, 0], [5, 2.5], (100_000, 2))
    assert 18.75 * row.keeps(system, system.simulate(starts).states).mean() == pytest.approx(
        100 * row.expected, rel=0.15
    )


@pytest.mark.parametrize("name", ["damped-pendulum", "van-der-pol", "unknown-gravity"])
def test_a_textbook_loop_keeps_its_property_in_simulation(name, tmp_path):
    system = forever.ROWS[name](tmp_path)
    runs = rows.simulate(system, grid(system, 20), 1000, np.random.default_rng(0))
    assert np.abs(runs[:2]).max() < (3 if name == "van-der-pol" else 0.9)
    assert name != "unknown-gravity" or np.abs(runs[:2, :, -1]).max() < 1e-6


def test_a_tube_or_an_invariant_that_misses_a_run_is_noticed(tmp_path):
    system = forever.ROWS["unknown-gravity"](tmp_path)
    wide, narrow = (op.Tube([0, 1], np.full((3, 2), -size), np.full((3, 2), size)) for size in (3, 2))
    assert rows.holds_runs(system, wide, op.Box([-3] * 3, [3] * 3))
    assert not rows.holds_runs(system, narrow)
    assert not rows.holds_runs(system, wide, op.Box([0.1, -3, -3], [3] * 3))

"""Each definition reproduces the runs of an independent simulator."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.arch_comp import EULER_INSTANCES, INSTANCES, aircraft, load, load_euler
from benchmarks.harness import read_reference

CASES = [("euler", name) for name in EULER_INSTANCES]
CASES += [("continuous", name) for name in INSTANCES if name != "airplane"]


def hull(system):
    """Of runs from each corner under both extreme disturbances, and from inside."""
    box, noise = system.initial_set, system.loop.disturbance
    corners = np.unique(list(product(*zip(box.lower, box.upper, strict=True))), axis=0)
    inside = np.random.default_rng(0).uniform(box.lower, box.upper, (100, system.nstates))
    pushes = np.unique([noise.lower, noise.upper], axis=0)[:, :, None] * np.ones(system.horizon)
    states = np.hstack([system.simulate(np.vstack([corners, inside]), push).states for push in pushes])
    return states.min(axis=1), states.max(axis=1)


@pytest.mark.parametrize(("integration", "name"), CASES)
def test_simulated_hull_matches_the_reference(integration, name, data):
    system = (load_euler if integration == "euler" else load)(name, data / "arch-comp")
    reference = np.array(read_reference(data / "reference", integration, name))
    assert system.integration == integration
    distance = np.abs(np.array(hull(system)) - reference)
    # Both hulls are sampled, so they agree exactly only where a corner is the extreme.
    assert np.all(distance <= 0.2 * (reference[1] - reference[0]) + 1e-6)
    assert np.mean(distance < 1e-6) > 0.25


def test_the_airplane_leaves_its_course_from_the_top_corner_at_step_7(data):
    system = load("airplane", data / "arch-comp")
    states = system.simulate(system.initial_set.upper).states
    assert np.flatnonzero(np.abs(states[[1, 6, 7, 8]]).max(axis=0) > 1)[0] == 7


def test_the_rigid_body_agrees_with_rotation_matrices():
    velocity, angles, rates = np.random.default_rng(0).uniform(-1, 1, (3, 3))
    ground, fall, turning = np.array(aircraft.rigid_body(velocity, angles, rates, 9.81), dtype=float)
    attitude, step = Rotation.from_euler("xyz", angles), 1e-7
    np.testing.assert_allclose(ground, attitude.apply(velocity))
    np.testing.assert_allclose(fall, attitude.inv().apply([0, 0, 9.81]) - np.cross(rates, velocity))
    later = (attitude * Rotation.from_rotvec(step * rates)).as_euler("xyz")
    np.testing.assert_allclose(turning, (later - angles) / step, atol=1e-5)

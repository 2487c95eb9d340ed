"""
From a counterexample to a proof
================================

A network learns to stop a car before a wall, by imitating a driver. It fits its data well, and can hit the
wall. This tutorial loads it from an ONNX file, finds the crash, retrains on it, and proves the result safe.
"""

# %%
# The task
# --------
# The car starts 25 to 40 m from the wall, at 5 to 17 m/s. It must keep 1 m clear, and from 7 s be almost at
# rest within 6 m.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import overtpoly as op

clear = op.Always(op.Box([1, -np.inf], np.inf))
parked = op.Always(op.Box([-np.inf, -1], [6, 1]), steps=(35, 40))


class Braking(op.NeuralFeedbackSystem):
    states = ("gap", "speed")
    inputs = ("acceleration",)
    dt = 0.2
    horizon = 40
    initial_set = op.Box([25, 5], [40, 17])
    specification = clear & parked

    def derivative(self, x, u):
        _, speed = x
        return [-speed, u[0] - 0.005 * speed**2]


# %%
# Train and export
# ----------------
# This stands in for your training code. The hidden layer is random and the output layer is a least-squares
# fit, so NumPy is enough. The driver was recorded only on slow approaches, and never had to brake hard.
random = np.random.default_rng(7)
hidden = random.normal(size=(32, 2)) / [20, 7]
bias = -np.sum(hidden * random.uniform([0, 0], [40, 17], size=(32, 2)), axis=1)


def driver(states):
    """Track a speed that falls to zero 3 m from the wall, within the limits of the brakes and the engine."""
    gap, speed = states.T
    return np.clip(2.5 * (10 * np.tanh((gap - 3) / 14) - speed), -8, 2)


def train(states, path):
    """Fit the driver at these states, and write the network as ONNX."""
    features = np.column_stack([np.maximum(states @ hidden.T + bias, 0), np.ones(len(states))])
    fit = np.linalg.solve(features.T @ features + 1e-2 * np.eye(33), features.T @ driver(states))
    op.Controller.from_weights([hidden, fit[None, :-1]], [bias, fit[-1:]]).to_onnx(path)


def record(state):
    """The states that the driver passes through."""
    states = [np.array(state)]
    for _ in range(Braking.horizon):
        speed = states[-1][1]
        states.append(states[-1] + Braking.dt * np.array([-speed, driver(states[-1]) - 0.005 * speed**2]))
    return states


folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "braking.onnx")
logged = np.concatenate([record(start) for start in random.uniform([25, 5], [40, 7], size=(30, 2))])
train(logged, path)

# %%
# Load and verify
# ---------------
# The file holds the network alone, so the actuator's limits are given when it is loaded.
controller = op.Controller.from_onnx(path, output_limits=(-8, 2))
print(f"error on the training data: {np.abs(controller(logged)[:, 0] - driver(logged)).mean():.2f} m/s²")

first = Braking(controller).verify()
print(first)
assert first.verdict == "falsified"

# %%
# The crash starts fast and close, far from anything that the network has seen.
crash = first.counterexample
figure, (plane, pedal) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plane.plot(*logged.T, ".", color="0.6", markersize=3, label="training data")
plane.axvspan(crash["gap"].min() - 1, 1, color="C1", alpha=0.15, label="too close")
crash.plot(ax=plane, states=("gap", "speed"), color="C3", label="counterexample")
pedal.step(crash.time[:-1], crash["acceleration"], "C3", where="post", label="network")
pedal.step(crash.time, driver(crash.states.T), "k--", where="post", label="driver, in the same state")
pedal.set(xlabel="time", ylabel="acceleration")
pedal.legend()

# %%
# Repair
# ------
# Ask the driver what to do in the states of the counterexample, add them to the data, and train again. Repeat
# until there is no counterexample left. The property and the initial set stay as they were.
data, report = logged, first
for attempt in range(1, 11):
    data = np.concatenate([data, report.counterexample.states.T])
    train(data, path)
    repaired = op.Controller.from_onnx(path, output_limits=(-8, 2))
    report = Braking(repaired).verify()
    print(f"repair {attempt}: {report.verdict}")
    if report.verdict != "falsified":
        break

print(report)
assert report.verdict == "verified"

# %%
# A report's tube is only as tight as its verdict needed, so these pictures use ``reach``.
figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, title, network in zip(panels, ("before", "after"), (controller, repaired), strict=True):
    Braking(network).reach(op.Adaptive(0.05)).plot(ax=ax, states="gap")
    ax.set_title(title)
plt.show()

# %%
# Keep the evidence
# -----------------
# A saved report holds the hash of the controller, so you can tell later which network it is about.
report.save(Path(folder.name, "proof.npz"))
saved = op.load(Path(folder.name, "proof.npz"))
folder.cleanup()

assert saved.reach.provenance["controller"] == repaired.fingerprint != controller.fingerprint

"""
From Stable-Baselines3 to a proof
=================================

Train a policy on Gymnasium's CartPole, prove that it keeps the pole up for a while from every reset, and
draw how far beyond the reset set that holds.

This tutorial needs the extra ``rl`` (in your clone, ``pip install ".[rl]"``), so the manual shows it without
its output.
"""

# %%
# Train
# -----
# Nothing here is chosen for the verifier's sake: this is PPO with its defaults.
import tempfile
from pathlib import Path

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
from stable_baselines3 import PPO

import overtpoly as op

model = PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(20_000)

# %%
# Load
# ----
# ``from_sb3`` takes the model or its file. A ``.zip`` can run code when it is loaded, so load only your own,
# or one that you trust. The controller is ``predict(deterministic=True)``.
with tempfile.TemporaryDirectory() as folder:
    model.save(path := Path(folder, "ppo_cartpole.zip"))
    controller = op.Controller.from_sb3(path)
print(controller)

seen = np.random.default_rng(0).uniform(-0.2, 0.2, (100, 4))
assert np.array_equal(controller(seen)[:, 0], model.predict(seen, deterministic=True)[0])

# %%
# Check the model
# ---------------
# A proof is about a model. The package ships one of CartPole, and you can run it beside the real environment,
# as you would one of your own. They differ only by the environment's float32 observations.
system = op.systems.CartPole(controller, horizon=20)
difference = op.compare_with_environment(system, gymnasium.make("CartPole-v1"))
print(f"largest difference in one step: {difference:.1e}")

assert difference < 1e-6

# %%
# Verify
# ------
# The property is that the episode does not fail. Each step chooses between two pushes, so the runs branch,
# and the work grows with the horizon.
report = system.verify()
print(report)
ax = report.plot(states="angle")

assert report.verdict == "verified"

# %%
# From where does it work?
# ------------------------
# The resets are all near upright. Put the cart at rest in the centre, and ask whether the pole survives 10
# steps from every tilt that is allowed, at rates up to 3 rad/s. It is lost where it already falls fast.
wide = op.Box([0, 0, -0.2, -3], [0, 0, 0.2, 3])
where = op.systems.CartPole(controller, horizon=10, initial_set=wide).partition(tolerance=0.05)
print(where)
ax = where.plot()
plt.show()

assert list(where.classify([[0, 0, 0.01, 0.01], [0, 0, 0.19, 2.9]])) == ["verified", "falsified"]

"""Draw picture.png, beside this script: the shipped unicycle, from a wider initial set than its own."""

from pathlib import Path

import matplotlib.pyplot as plt

import overtpoly as op

system = op.systems.Unicycle(initial_set=op.Box([9.25, -4.75, 2.08, 1.48], [9.75, -4.25, 2.13, 1.53]))
assert system.verify().verdict == "verified"

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
system.reach().plot(ax=ax)
ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(loc="lower left", frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=160, metadata={"Software": None})

"""
The enclosure algebra
=====================

A solver for linear constraints cannot read :math:`x_4 \\cos x_3`, the unicycle's speed along the x axis. It
can read two piecewise-linear surfaces with that function between them. This tutorial builds the surfaces in
four moves: bound, lift, interpolate and compose.
"""

# %%
# Bound
# -----
# A ``Grid`` names the variables and gives their domain. ``enclose`` splits the cosine at its
# inflections, and puts secants on one side of each piece and tangents on the other, with the breakpoints that
# leave the least area between them. More segments give a tighter band, and cost the solver more binaries.
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import overtpoly as op

x3, x4 = sp.symbols("x3 x4")
headings = op.Grid({"x3": [-np.pi, np.pi]})
angles = np.linspace(-np.pi, np.pi, 200)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for segments, ax in zip((1, 2, 4), panels, strict=True):
    op.BoundingSet.enclose(sp.cos(x3), headings, segments).plot(ax=ax)
    ax.plot(angles, np.cos(angles), "k--", linewidth=1, label="cos x3")
    ax.set_title(f"segments={segments}")
panels[-1].legend(loc="lower center")

# %%
# The result is a ``BoundingSet``: a finer grid, with a lower and an upper value at each
# vertex. A linear function is its own bound.
cosine = op.BoundingSet.enclose(sp.cos(x3), headings, segments=2)
speed = op.BoundingSet.enclose(x4, op.Grid({"x4": [1, 3]}))
print(cosine)
print(speed)

# %%
# Lift and interpolate
# --------------------
# Two sets combine vertex by vertex, so they need one grid. ``lift`` adds the axes that a function ignores.
# ``interpolate`` adds the grid lines through a point, and leaves the surfaces where they are.
plane = op.Grid({"x3": [-np.pi, np.pi], "x4": [1, 3]})
lifted = cosine.lift(plane)
interpolated = lifted.interpolate({"x4": 2})


def show(height, **sets):
    """Draw bounding sets over two axes side by side."""
    figure = plt.figure(figsize=(10, 4.4), layout="constrained")
    for position, (title, bounds) in enumerate(sets.items(), start=1):
        ax = bounds.plot(ax=figure.add_subplot(1, len(sets), position, projection="3d"))
        ax.set(title=title, zlim=(-height, height), yticks=[1, 2, 3])
        ax.view_init(elev=18, azim=-72)


show(1.3, lifted=lifted, interpolated=interpolated)
print(lifted.grid.shape, "->", interpolated.grid.shape)

# %%
# Compose
# -------
# The operators ``+ - * / **`` lift and interpolate for you, matching axes by name. A product is not piecewise
# linear, so it has to be relaxed. The interval rule replaces both factors by constants on each cell; ``*``
# follows their slopes, with McCormick's planes and a covariance bound.
product = interpolated * speed
rough = interpolated.multiply(speed, rule="interval")
show(4, interval=rough, mccormick=product)

# %%
# Both contain the function, between the vertices as well as at them.
for heading, pace in np.random.default_rng(0).uniform([-np.pi, 1], [np.pi, 3], (200, 2)):
    for bounds in (rough, product):
        low, high = bounds.evaluate({"x3": heading, "x4": pace})
        assert low <= pace * np.cos(heading) <= high

# %%
# Refine
# ------
# Given the whole expression, ``enclose`` makes all four moves itself. Halving the cells halves the gap of the
# interval rule, and quarters that of the default.
cells = np.array([4, 8, 16, 32, 64])
gaps = {"interval": [], "mccormick": []}
for count in cells:
    grid = op.Grid({"x3": np.linspace(-np.pi, np.pi, count + 1), "x4": np.linspace(1, 3, count + 1)})
    for rule, found in gaps.items():
        bounds = op.BoundingSet.enclose(x4 * sp.cos(x3), grid, segments=1, products=rule)
        found.append((bounds.upper - bounds.lower).max())

figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
for rule, found in gaps.items():
    ax.loglog(cells, found, "o-", label=rule)
ax.set(xlabel="cells on each axis", ylabel="largest gap")
ax.set_xticks(cells, labels=cells)
ax.minorticks_off()
ax.legend()
plt.show()

assert 1.8 < gaps["interval"][-2] / gaps["interval"][-1] < 2.2
assert 3.6 < gaps["mccormick"][-2] / gaps["mccormick"][-1] < 4.4

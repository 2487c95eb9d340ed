"""
Obstacles as polygons
=====================

Any Shapely polygon can be a region: non-convex, with holes, or in several parts. This tutorial builds a yard
round the shipped unicycle, proves that it parks without touching anything, and finds how wide it may be.
"""

# %%
# The yard
# --------
# Build the map with Shapely's own operations. ``Polygon`` places it in the plane of two states.
import matplotlib.pyplot as plt
import shapely
from shapely import affinity

import overtpoly as op

shed = shapely.Polygon([(0, -4.5), (6, -4.5), (6, -3.4), (2, -3.4), (2, -1.2), (0, -1.2)])
crate = affinity.rotate(shapely.box(5.2, -0.2, 7.2, 0.8), -25)
tree = shapely.Point(9, -1).buffer(0.7)
obstacles = shapely.union_all([shed, crate, tree])
yard = shapely.Polygon([(-1.5, -5.5), (11, -5.5), (11, 0.5), (8, 2), (-1.5, 2)])


def parking(obstacles, radius):
    """The unicycle, as a disc that must reach its goal, stay in the yard and avoid the obstacles."""
    clear = op.Never(op.Polygon(obstacles.buffer(radius), states=("x", "y")))
    inside = op.Always(op.Polygon(yard.buffer(-radius), states=("x", "y")))
    return op.systems.Unicycle(
        specification=op.systems.Unicycle.specification & clear & inside,
        initial_set=op.Box([9.3, -4.7, 2.1, 1.5], [9.7, -4.3, 2.11, 1.51]),
    )


# %%
# The state is the centre of the vehicle, so ``buffer`` grows the obstacles by its radius. It rounds corners
# with chords, which fall short of the true arc by about 0.1% of the radius: include that in your margin.
#
# Verify
# ------
# The proof compares each piece of the reachable set with the polygons themselves. The path runs between the
# obstacles, so their convex hull would not do.
report = parking(obstacles, radius=0.3).verify()
print(report)
report.plot().set_aspect("equal")

assert report.verdict == "verified"

# %%
# Move the crate
# --------------
# Nearer the path, it is hit by some of the runs. The cross marks where the counterexample first touches it.
moved = shapely.union_all([shed, affinity.translate(crate, -0.4, -1.3), tree])
report = parking(moved, radius=0.3).verify()
report.plot().set_aspect("equal")
plt.show()

path = shapely.MultiPoint(report.counterexample.states[:2].T)
assert report.verdict == "falsified"
assert path.distance(moved) < 0.3

# %%
# How wide may it be?
# -------------------
# Bisect on the radius. The lower end always has a proof, and the upper end a counterexample.
safe, unsafe = 0.3, 1.5
for _ in range(5):
    radius = (safe + unsafe) / 2
    verdict = parking(obstacles, radius).verify().verdict
    print(f"radius {radius:.4f}: {verdict}")
    if verdict == "unknown":
        break
    safe, unsafe = (radius, unsafe) if verdict == "verified" else (safe, radius)

print(f"the largest safe radius is between {safe:.4f} and {unsafe:.4f}")
assert 0.3 < safe < unsafe < safe + 0.05

# %%
# These verdicts are about the samples, 0.2 s apart, so a run could step over a thin obstacle. Pass
# ``integration="continuous"`` to cover the path between them, as in the sixth tutorial.

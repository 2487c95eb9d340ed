"""A search for close bounds, with its parts in view."""

import numpy as np

import overtpoly as op
from overtpoly._loop.simulation import samples_of
from overtpoly._search.budget import Budget
from overtpoly._search.closeness import Closeness
from overtpoly._search.search import Search


def searched(system, tolerance, max_cells):
    loop, budget = system.loop, Budget.starting_now(np.inf, max_cells)
    search = Search(
        loop, Closeness(loop, tolerance, samples_of(loop)), budget, op.Job(), samples_of(loop), solver_work=0
    )
    search.run()
    return search

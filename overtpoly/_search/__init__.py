"""The frontier of cells, the budget, and the one loop that refines them for a goal."""

"""Sets of states, the properties built from them, and their compiled form."""

"""The compiled closed loop, which is all that a strategy sees of a system."""

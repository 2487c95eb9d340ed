"""Batches of zonotopes, and what can be done to them. Nothing here knows of a closed loop."""

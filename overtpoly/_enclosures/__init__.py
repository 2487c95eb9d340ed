"""Polyhedral enclosures: piecewise-linear bounds on a grid, and their algebra."""

"""Strategies that bound the states of every run."""

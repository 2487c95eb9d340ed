"""Computation graphs: what a plant or a network is compiled to, and what every analysis interprets."""

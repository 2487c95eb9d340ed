"""Proofs for all time: sets to which runs provably return, and the searches that bring runs to them."""

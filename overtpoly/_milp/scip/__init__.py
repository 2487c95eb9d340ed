"""The only package that talks to SCIP."""

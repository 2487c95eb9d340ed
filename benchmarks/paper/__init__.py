"""The evaluation of the OvertPoly paper: its main table, two studies and five ablations."""

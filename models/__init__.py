"""Training of the shipped controllers and of the networks of the size and depth studies."""

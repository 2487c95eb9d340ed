"""One control period on a batch of sets. Nothing here knows of a budget or a goal."""

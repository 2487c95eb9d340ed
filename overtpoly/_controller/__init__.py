"""Controllers: reading them from files or arrays into a graph, and writing them back."""

"""The optional compiled kernel: finding it, and handing graphs to it. Its C sources are in ``src/``."""

"""``python -m overtpoly``."""

import sys

from overtpoly._command import main

if __name__ == "__main__":
    sys.exit(main())

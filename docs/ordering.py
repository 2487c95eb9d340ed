"""The order of the tutorials in the gallery."""

import math
import re


def by_number(filename):
    """So that 10 comes after 9, and a tutorial with no number comes last."""
    number = re.search(r"plot_(\d+)_", filename)
    return int(number[1]) if number else math.inf, filename

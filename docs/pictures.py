"""Draw the README's pictures, beside this script, by running its examples."""

import doctest
from pathlib import Path

import matplotlib.pyplot as plt

HERE, results = Path(__file__).parent, {}
for example in doctest.DocTestParser().get_examples((HERE.parent / "README.rst").read_text(encoding="utf-8")):
    exec(example.source, results)

plt.rcParams["figure.figsize"] = 5.6, 4.2
for name in ("safe", "forever", "where"):
    results[name].plot().figure.savefig(HERE / f"{name}.png", dpi=130, metadata={"Software": None})

import doctest
from pathlib import Path


def test_the_readme_example_runs_as_printed():
    result = doctest.testfile(str(Path(__file__).parents[1] / "README.rst"), module_relative=False)
    assert result.attempted > 0 and result.failed == 0

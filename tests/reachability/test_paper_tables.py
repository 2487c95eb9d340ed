import pytest

from benchmarks.paper.measuring import HEADINGS, run_row
from benchmarks.paper.tables import TABLES, Row


def cells(row, cap):
    return dict(zip(map(str.strip, HEADINGS), run_row(row, None, cap), strict=True))


@pytest.mark.parametrize("name", TABLES)
def test_a_quick_row_of_each_table_holds_the_simulated_runs(name):
    result = cells([*TABLES[name](True)][-1], 1000)
    assert result["outcome"] == "done"
    assert 1 <= result["/ runs"] < 2


def test_a_capped_row_says_so_and_shows_no_volume():
    result = cells(Row("tora", "best options", {}, 5), 1e-9)
    assert result["outcome"].startswith("capped")
    assert result["volume"] is None

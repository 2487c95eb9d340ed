from tests.soundness import edge


def test_verdicts_near_the_edge_of_stability_agree_with_long_runs():
    verdicts = edge.check(range(8, 14), max_cells=300)
    assert verdicts["verified"] and verdicts["falsified"]

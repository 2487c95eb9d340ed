from tests.soundness import edge, fates


def test_verdicts_near_the_edge_of_stability_agree_with_long_runs():
    verdicts = edge.check(range(8, 14), max_cells=300)
    assert verdicts["verified"] and verdicts["falsified"]


def test_partitions_of_random_maps_agree_with_long_runs():
    verdicts = fates.check(92, 300) + fates.check(93, 300)
    assert verdicts["starts verified"] and verdicts["starts falsified"]

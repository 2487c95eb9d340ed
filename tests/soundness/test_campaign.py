"""A quick, seeded part of the campaign."""

import pytest

from tests.soundness.campaign import check


@pytest.mark.parametrize("seed", range(40))
def test_every_strategy_is_sound_on_a_random_loop(seed):
    seen = check(seed)
    assert seen["tubes"] + seen["refused"] + seen["runaway"] > 0

"""A quick, seeded part of the campaign, and a check that its judge can fail."""

from collections import Counter
from dataclasses import replace

import pytest

import overtpoly as op
from tests.soundness import campaign
from tests.soundness.campaign import check


@pytest.mark.parametrize("first", [0, 20])
def test_no_claim_about_a_random_program_is_wrong(first):
    seen = sum(map(check, range(first, first + 20)), Counter())
    wanted = "euler map continuous jumping noisy endless merging splitting partitions verified falsified"
    assert [name for name in wanted.split() if not seen[name]] == []


def narrowed(report):
    tube = report.reach
    return replace(report, reach=op.Tube(tube.time, tube.lower, 0.9 * tube.upper + 0.1 * tube.lower))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(narrowed, "leaves the bounds"), (lambda report: replace(report, verdict="verified"), "refutes")],
)
def test_a_wrong_claim_is_noticed(monkeypatch, spoil, message):
    verify = op.NeuralFeedbackSystem.verify
    monkeypatch.setattr(op.NeuralFeedbackSystem, "verify", lambda *a, **k: spoil(verify(*a, **k)))
    monkeypatch.setattr(campaign.Trial, "_subdivide", lambda *arguments: None)
    with pytest.raises(AssertionError, match=message):
        for seed in range(20):
            check(seed)

import copy
import csv
import io
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import overtpoly as op
from overtpoly._results.display import interval_text
from overtpoly._results.statistics import Statistics
from tests.results.examples import falsified, for_all_time, spiral, unbounded


def test_a_tube_is_a_sequence_of_boxes():
    tube = unbounded()
    assert len(tube) == 3
    assert tube[1] == tube[-2] == tube[np.int64(1)] == list(tube)[1] == tube[1:][0] == op.Box([1, 0], [2, 1])
    assert tube.volume.tolist() == [0, 1, np.inf]
    assert tube["x[1]"].tolist() == [[0, 0, 1], [0, 1, np.inf]]
    for key, kind in ((3, IndexError), (-4, IndexError), ("y", KeyError), (0.5, TypeError)):
        with pytest.raises(kind) as caught:
            tube[key]
        assert isinstance(caught.value, op.OvertPolyError)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": np.full((2, 3), np.nan)}, "nan"),
        ({"upper": np.full((2, 3), -1)}, "no room"),
        ({"upper": np.ones((2, 2))}, "shape"),
        ({"time": [0, 1]}, "shape"),
        ({"state_labels": ("a",)}, "state_labels"),
        ({"between_lower": np.zeros((2, 2))}, "between_upper"),
    ],
)
def test_a_malformed_tube_is_refused(change, message):
    with pytest.raises(op.OvertPolyError, match=message):
        replace(unbounded(), **change)


def test_a_trajectory_is_indexed_by_name():
    run = falsified(spiral()).counterexample
    assert np.array_equal(np.asarray(run), run.states)
    assert np.array_equal(run["b"], run[1])
    assert np.array_equal(run["u"], np.ones(8))
    with pytest.raises(KeyError, match="a, b, u"):
        run["c"]


def test_only_a_verified_report_is_true():
    assert [bool(op.Report(verdict, spiral())) for verdict in op.Verdict] == [True, False, False]
    with pytest.raises(op.OvertPolyError, match="verdict"):
        op.Report("safe", spiral())


@pytest.mark.parametrize(
    ("integration", "words"),
    [("euler", "Euler steps of 0.5"), ("continuous", "continuous plant"), ("map", "map")],
)
def test_a_report_says_what_was_proved_of_which_model(integration, words):
    tube = replace(spiral(), provenance={"system": "Spiral", "integration": integration})
    text = str(op.Report("verified", tube, specification="always a <= 3"))
    assert text.startswith("verified: every run of Spiral")
    assert all(part in text for part in (words, "always a <= 3", "8 steps, from time 0 to 4"))
    assert ("Euler" in text) == (integration == "euler")


def test_other_verdicts_show_their_evidence():
    tube = replace(spiral(), statistics=Statistics(limits=("the cells ran out",)))
    text = str(op.Report("unknown", tube, advice="Raise max_cells."))
    assert "the cells ran out" in text
    assert "Raise max_cells." in text
    assert "verified" not in text
    assert "starts at a=2.2, b=0.4; fails at time 2" in str(falsified(tube))
    assert "infinite, first at step 2" in str(unbounded())


def test_results_display_in_one_line_and_as_escaped_html():
    report = falsified(spiral(labels=("<script>", "b")))
    for result in (report, report.reach, report.counterexample, report.reach._runs):
        assert "\n" not in repr(result)
        assert "<script>" in str(result)
        assert "<script>" not in result._repr_html_()
        assert "&lt;script&gt;" in result._repr_html_()
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


@given(st.floats(allow_nan=False), st.floats(allow_nan=False))
def test_printed_bounds_are_rounded_outward(a, b):
    low, high = map(float, interval_text(min(a, b), max(a, b))[1:-1].split(","))
    assert low <= min(a, b) <= max(a, b) <= high


def test_csv_keeps_every_digit_and_names_stay_text():
    report = falsified(spiral(labels=("=1+1", 'a,"$b$"'), between=True))
    header, *rows = csv.reader(io.StringIO(report.to_csv()))
    assert header[:5] == ["step", "time", "'=1+1_lower", "'=1+1_upper", 'a,"$b$"_lower']
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    assert list(map(float, columns["'=1+1_upper"])) == report.reach.upper[0].tolist()
    assert list(map(float, columns["'=1+1_counterexample"])) == report.counterexample.states[0].tolist()
    assert list(map(float, columns["'=1+1_between_lower"][:-1])) == report.reach.between_lower[0].tolist()
    assert unbounded().to_csv().splitlines()[-1] == "2,2.0,-inf,inf,1.0,inf"


def test_runs_export_one_row_for_each_step(tmp_path):
    runs = spiral()._runs
    assert runs.to_csv(tmp_path / "runs.csv") == (tmp_path / "runs.csv").read_text()
    rows = list(csv.DictReader(io.StringIO(runs.to_csv())))
    assert len(rows) == 27
    assert (rows[10]["run"], rows[10]["step"], float(rows[10]["b"])) == ("1", "1", runs.states[1, 1, 1])
    assert (rows[7]["u"], rows[8]["u"]) == ("1.0", "")
    assert falsified(spiral()).counterexample.to_csv().startswith("step,time,a,b,u,")
    assert json.loads(runs.to_json())["states"] == runs.states.tolist()


def test_json_is_strict(tmp_path):
    op.Report("unknown", replace(unbounded(), gap=np.inf)).to_json(tmp_path / "report.json")
    record = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert record["verdict"] == "unknown"
    assert record["reach"]["upper"] == [[1, 2, None], [0, 1, None]]
    assert record["reach"]["gap"] is None


@pytest.mark.parametrize("kept", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_arrays_take_names_as_indices(kept):
    report = kept(falsified(spiral(between=True)))
    tube, run = report.reach, report.counterexample
    for values in (tube.lower, tube.between_upper, run.states, run.disturbances, tube._runs.states):
        plain = np.asarray(values)
        assert np.array_equal(values["b"], plain[1])
        assert np.array_equal(values["b", ..., -1], plain[1, ..., -1])
        assert np.array_equal(values[["b", 0]], plain[::-1])
    assert np.array_equal(run.inputs["u"], run["u"])
    with pytest.raises(op.OvertPolyError, match="no signal 'u'"):
        run.states["u"]


def test_what_is_made_from_a_named_array_is_plain_and_has_no_stale_names():
    lower = spiral().lower
    assert {type(made) for made in (lower[::-1], lower + 1, lower.min(axis=1), *lower)} == {np.ndarray}
    assert {type(made) for made in (lower.min(), lower.mean(), lower[0, 0])} == {np.float64}
    assert repr(lower) == repr(np.asarray(lower))
    for moved in (lower.T, np.roll(lower, 1, axis=0), np.flip(lower)):
        with pytest.raises(IndexError):
            moved["a"]


def test_a_continuous_tube_prints_its_extremes_between_the_samples():
    tube = spiral(between=True)
    assert "at any time" in str(tube)
    assert interval_text(tube.between_lower[0].min(), tube.between_upper[0].max()) in str(tube)


def test_a_report_for_all_time_says_so():
    proved = for_all_time("verified", invariant=op.Box([-1.5, -1], [1.5, 1]))
    assert repr(proved) == "<Report: verified, Spiral, for all time>"
    assert str(proved).startswith("verified: every run of Spiral keeps the property for all time\n")
    assert "from step 8 on, every run stays in .invariant: a in [-1.5, 1.5], b in [-1, 1]" in str(proved)
    assert "for 1,200 steps" in str(for_all_time("unknown", proved_steps=1200))
    assert "for 0 steps" in str(for_all_time("unknown", proved_steps=0))
    assert "all time" not in str(op.Report("verified", spiral()))


def test_the_kind_of_failure_is_a_field_and_not_read_from_the_words():
    report = replace(falsified(spiral()), reason="The run misses the goal.", failure_kind="always")
    assert "fails at time 2" in str(report)
    assert "nearest the goal at time 2" in str(replace(report, reason="", failure_kind="eventually"))


def test_a_tube_of_no_steps_still_names_the_period():
    assert "Euler steps of 0.05" in str(op.systems.Pendulum(horizon=0, specification=None).reach())

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import overtpoly as op
from tests.results.examples import falsified, for_all_time, spiral, unbounded


def picture(result):
    figure = Figure(dpi=50)
    result.plot(ax=figure.subplots())
    return [patch.get_path().vertices for patch in figure.axes[0].patches]


def rewritten(path, change):
    """A saved report, after ``change(header, arrays)``."""
    falsified(spiral()).save(path)
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(str(arrays.pop("header")))
    change(header, arrays)
    np.savez(path, header=json.dumps(header), **arrays)
    return path


@pytest.mark.parametrize(
    "result",
    [
        spiral(labels=("$é", "a.b")),
        falsified(spiral(between=True)),
        falsified(spiral(steps=0)),
        replace(unbounded(), gap=np.inf),
        for_all_time("verified", invariant=op.Box([-1.6, -np.inf], [1.6, 1.5])),
        for_all_time("verified", invariant=op.Inequality(lambda x: x[0] ** 2 + x[1] ** 2 <= 2.5)),
        for_all_time("unknown", proved_steps=1200),
    ],
    ids=repr,
)
def test_a_loaded_result_is_whole(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = op.load(tmp_path / "result.npz")
    assert type(loaded) is type(result)
    assert (str(loaded), loaded.to_json(), loaded.to_csv()) == (
        str(result),
        result.to_json(),
        result.to_csv(),
    )
    for before, after in zip(picture(result), picture(loaded), strict=True):
        np.testing.assert_allclose(before, after)
    loaded.save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz", allow_pickle=False) as file:
        assert all(file[name].dtype.kind in "fU" for name in file)


@pytest.mark.parametrize(
    "condition",
    [
        lambda x: ~((x[0] > 1) & sp.Ne(x[1], 0)) | sp.Eq(x[0], x[1]),
        lambda x: (sp.sqrt(x[0] ** 2 + 1) < 2 * x[1]) ^ (sp.atan2(x[0], 3 + x[1]) >= sp.exp(-1)),
        lambda x: sp.Min(sp.tanh(x[0]), abs(x[1]) / 7) <= sp.asinh(x[1]) - 2.0 ** x[0],
    ],
)
def test_a_saved_inequality_is_the_same_region(condition, tmp_path):
    region, points = op.Inequality(condition), np.random.default_rng(0).uniform(-2, 2, (300, 2))
    replace(unbounded(), _specification=op.Never(region)).save(tmp_path / "tube.npz")
    (loaded,) = op.load(tmp_path / "tube.npz")._specification._parts
    assert 0 < region.contains(points).mean() < 1
    assert np.array_equal(loaded.region.contains(points), region.contains(points))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    spiral().save(tmp_path / "tube.npz")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(op.OvertPolyError, match="No space"):
        unbounded().save(tmp_path / "tube.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["tube.npz"]
    assert len(op.load(tmp_path / "tube.npz")) == 9


def test_missing_foreign_and_truncated_files(tmp_path):
    path = tmp_path / "result.npz"
    with pytest.raises(FileNotFoundError, match=r"result\.npz"):
        op.load(path)
    for write in (
        lambda: path.write_text("a,b"),
        lambda: np.savez(path, x=[1]),
        lambda: np.savez(path, header=[{}]),
    ):
        write()
        with pytest.raises(op.OvertPolyError, match="not a result saved by overtpoly"):
            op.load(path)
    spiral().save(path)
    content = path.read_bytes()
    for size in range(0, len(content), 97):
        path.write_bytes(content[:size])
        with pytest.raises(op.OvertPolyError, match=r"truncated|empty"):
            op.load(path)


def with_relation(tree):
    return lambda header, arrays: header["reach"]["requirements"][3].update(relation=tree)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(format_version=3), "version 3.*Upgrade"),
        (lambda header, arrays: header.update(verdict="safe"), "damaged"),
        (lambda header, arrays: header.update(failure_kind="sometimes"), "damaged"),
        (lambda header, arrays: header.update(proved_steps=-1), "damaged"),
        (lambda header, arrays: header["reach"]["statistics"].update(cells="many"), "damaged"),
        (lambda header, arrays: arrays.pop("reach.lower"), "damaged"),
        (lambda header, arrays: arrays.update({"reach.lower": np.full((2, 9), np.nan)}), "damaged"),
        (lambda header, arrays: arrays.update({"reach.lower": np.array([{}])}), "damaged"),
        (lambda header, arrays: arrays.update({"reach.shapes": np.zeros(3)}), "damaged"),
        (with_relation("print(1)"), "not part of a formula"),
        (with_relation(["sympify", ["state", 0]]), "not part of a formula"),
        (with_relation(["Pow", 9.0, ["Pow", 9.0, 1e300]]), "not part of a formula"),
    ],
)
def test_altered_files_are_refused(change, message, tmp_path):
    with pytest.raises(op.OvertPolyError, match=message):
        op.load(rewritten(tmp_path / "report.npz", change))


def test_a_version_1_file_can_be_read():
    report = op.load(Path(__file__).parent / "version_1" / "continuous.npz")
    tube, run = report.reach, report.counterexample
    assert report.verdict == "falsified"
    assert tube.state_labels == ("angle", "rate")
    assert tube[0] == op.Box([1, 0], [1.2, 0.2])
    assert all(state in box for state, box in zip(run.states.T, tube, strict=True))
    assert "continuous plant" in str(report)
    assert len(picture(report)) >= 6


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("continuous", "always"),
        ("goal", "eventually"),
        ("obstacle", "never"),
        ("verified", None),
        ("tube", None),
    ],
)
def test_a_version_1_file_reads_as_it_did_and_is_saved_as_version_2(name, kind, tmp_path):
    path = Path(__file__).parent / "version_1" / f"{name}.npz"
    old = op.load(path)
    assert f"{old}\n" == path.with_suffix(".txt").read_text(encoding="utf-8")
    assert getattr(old, "failure_kind", None) == kind
    old.save(tmp_path / "new.npz")
    assert op.load(tmp_path / "new.npz").to_json() == old.to_json()
    with np.load(path) as before, np.load(tmp_path / "new.npz") as after:
        assert [json.loads(str(file["header"]))["format_version"] for file in (before, after)] == [1, 2]
        for entry in set(before.files) - {"header"}:
            np.testing.assert_array_equal(before[entry], after[entry])


def test_an_infinite_horizon_survives_json(tmp_path):
    for_all_time("verified").save(tmp_path / "report.npz")
    assert op.load(tmp_path / "report.npz").reach.provenance["definition"]["horizon"] == np.inf

"""Each command prints valid tables with the right answers. Most run in this process, to spare the imports."""

import json
import os
from itertools import pairwise

import pytest

import overtpoly as op
from benchmarks import (
    disturbance,
    hard,
    harness,
    jumps,
    kernel,
    parallel,
    partitions,
    scaling,
    sharpness,
    speed,
)
from benchmarks.arch_comp import command


@pytest.fixture
def rows(monkeypatch, capsys):
    """A function that gives the rows printed so far, as dictionaries by heading."""
    monkeypatch.setattr(harness, "isolated", lambda function, *arguments: function(*arguments))

    def parse():
        found = []
        for block in capsys.readouterr().out.split("\n\n"):
            if block.startswith("=="):
                rule, *lines = block.strip().splitlines()
                edges = [0, *(i + 2 for i in range(len(rule)) if rule[i : i + 2] == "  "), None]
                assert all(not line[edge - 2 : edge].strip() for line in lines for edge in edges[1:-1])
                cells = [[line[a:b].strip() for a, b in pairwise(edges)] for line in lines if line != rule]
                found += [dict(zip(cells[0], row, strict=True)) for row in cells[1:]]
        return found

    return parse


def test_a_row_runs_in_another_process_with_one_thread():
    assert harness.measure(os.getpid).value != os.getpid()
    assert os.environ["OPENBLAS_NUM_THREADS"] == "1"


def test_kernel(rows):
    if not kernel.KERNEL.native:
        pytest.skip("the kernel is not in use")
    kernel.main(["pendulum", "--cells", "9", "--repeats", "1"])
    alone, batch, line = rows()
    assert float(alone["kernel"]) > 0 and float(batch["2 threads"]) > 0 and float(line["share of peak"]) > 0


def test_speed(rows):
    speed.main(["pendulum"])
    reach, _, verify, _ = rows()
    assert reach["holds hull"] == "yes"
    assert 1 <= float(reach["volume / hull"]) < 1.05
    assert verify["verdict"] == verify["expected"] == "verified"


def test_speed_reports_a_hull_that_the_tube_misses(rows, data, tmp_path):
    lower, upper = harness.read_reference(data / "reference", "euler", "pendulum")
    upper[0, 5] += 0.01
    (tmp_path / "euler-pendulum.json").write_text(
        json.dumps({"lower": lower.tolist(), "upper": upper.tolist()})
    )
    speed.main(["pendulum", "--networks", str(data / "arch-comp"), "--reference", str(tmp_path)])
    assert rows()[0]["holds hull"] == "NO"


def test_arch_comp(rows, data):
    command.main([str(data / "arch-comp"), "--reference", str(data / "reference"), "pendulum", "airplane"])
    pendulum, airplane, total = rows()
    assert (pendulum["verdict"], pendulum["holds reference"]) == ("verified", "yes")
    assert (airplane["verdict"], airplane["holds reference"]) == ("falsified", "")
    assert total["verdict"] == "2 of 2"


def test_arch_comp_names_a_missing_network(rows, tmp_path):
    with pytest.raises(SystemExit, match="controllerB"):
        command.main([str(tmp_path), "unicycle"])
    assert rows()[0]["verdict"] == "error"


def test_sharpness(rows):
    sharpness.main(["pendulum"])
    assert [row["right"] for row in rows()] == ["yes"] * 4


def test_scaling(rows, tmp_path):
    picture = tmp_path / "scaling.png"
    small = ["--system", "pendulum", "--factors", "2", "--cells", "4", "--states", "3", "--steps", "5"]
    scaling.main([*small, "--plot", str(picture)])
    found = rows()
    assert [row["horizon"] for row in found[:2]] == ["20", "40"]
    assert [row["width"] for row in found[2:4]] == ["25", "50"]
    assert [row["states"] for row in found[4:]] == ["2", "4", "2", "2", "3", "3", "3", "6"]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_disturbance(rows):
    disturbance.main(["pendulum", "--cells", "4"])
    (row,) = rows()
    assert int(row["cells"]) <= 4
    assert 0 < float(row["gap"]) < 1


def test_hard(rows, data):
    hard.main([str(data), "robot-offset", "heavy-pole", "--time-limit", "0.5"])
    robot, pole = rows()
    assert (robot["expected"], robot["holds runs"]) == ("verified", "yes")
    assert (pole["aim"], pole["holds runs"]) == ("1.00", "yes")


def test_jumps(rows, data):
    jumps.main([str(data), "vcas-worst-19.5", "vcas-worst-22.5"])
    assert [(row["verdict"], row["expected"], row["holds runs"]) for row in rows()] == [
        ("verified", "verified", "yes"),
        ("falsified", "falsified", "yes"),
    ]


def test_a_row_without_its_network_says_so(rows, tmp_path):
    with pytest.raises(SystemExit, match="vcas_1"):
        jumps.main([str(tmp_path), "vcas-worst-19.5"])
    assert rows()[0]["verdict"] == "error"


def test_partitions(rows, data):
    partitions.main([str(data), "preimage-2", "--time-limit", "60"])
    (row,) = rows()
    assert 98 <= float(row["of truth"].rstrip("%")) <= 100
    assert row["agrees"] == "yes"


def test_a_partition_that_simulation_contradicts_is_noticed(data):
    row = partitions.ROWS["preimage-1"]
    box = row(data).initial_set
    assert not partitions.agrees(
        row, row(data), op.Partition(box, box.lower[:, None], box.upper[:, None], [-1])
    )


def test_parallel(rows):
    parallel.main(["pool", "copies", "--system", "pendulum", "--cells", "64", "--workers", "1"])
    assert [row["same bounds"] for row in rows()[1:]] == ["yes", "yes"]


@pytest.mark.parametrize("arguments", [["tram"], ["--networks", "nowhere"], ["--reference", "."]])
def test_bad_options_are_refused(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        speed.main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]

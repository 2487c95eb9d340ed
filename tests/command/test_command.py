import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

import overtpoly as op
from overtpoly._command import analysis, main, workers
from overtpoly._command.arguments import SYSTEMS, parse
from overtpoly._command.targets import build_system

COMMAND = [sys.executable, "-m", "overtpoly"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(op.__file__).parent.parent)}

# With u = -x, the state shrinks by 0.9 at each step.
LAG = """\
import math
import sympy as sp
import overtpoly as op

class Lag(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon = ("x",), ("u",), 0.1, 3
    initial_set = op.Box([1], [2])
    specification = op.Always(op.Box([0], [2]))

    def derivative(self, x, u):
        return [u[0]]
"""
NETWORK = "op.Controller.from_weights([[[-1]]], [[0]])"
WHOLE = f"{LAG}\ncontroller = {NETWORK}\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder where lag.py holds ``source``. Gives the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(line, source=WHOLE):
        Path("lag.py").write_text(source)
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def final_upper(output):
    return json.loads(output)["upper"][0][-1]


def test_partition_prints_draws_and_saves_the_starts_that_keep_the_property(command):
    source = WHOLE.replace("op.Box([0], [2]))", "op.Box([0], [1]), steps=(3, 3))")
    status, output, errors = command(
        "partition lag.py --tolerance 0.001 --plot a.svg --save a.npz --csv a.csv", source
    )
    partition = op.load("a.npz")
    assert (status, output, errors) == (0, f"{partition}\n", "")
    assert 0 <= 1 / 0.9**3 - 1 - partition.shares["verified"] <= partition.shares["unknown"] <= 0.001
    assert Path("a.csv").read_text() == partition.to_csv()
    assert "<svg" in Path("a.svg").read_text()
    status, output, _ = command("partition lag.py --tolerance 1e-9 --max-cells 3 --json", source)
    assert (status, json.loads(output)["shares"]["unknown"] > 0.001) == (3, True)


def test_a_horizon_is_a_whole_number_or_inf(command):
    assert parse(["verify", "tora", "--horizon", "inf"]).horizon == np.inf
    status, _, errors = command("verify lag.py --horizon soon")
    assert (status, "whole number of steps, or inf" in errors) == (2, True)


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_name_is_a_shipped_system(name):
    assert type(build_system(parse(["verify", name]))).__name__ == SYSTEMS[name]
    assert set(SYSTEMS.values()) == set(op.systems.__all__)


def test_the_status_is_the_verdict(command):
    status, output, errors = command("verify lag.py")
    assert (status, errors) == (0, "")
    assert output.startswith("verified")
    status, output, _ = command("verify lag.py", WHOLE.replace("[0], [2]", "[0.8], [2]"))
    assert (status, output[:9]) == (1, "falsified")
    on_the_edge = WHOLE.replace(
        "op.Box([0], [2])", "op.Inequality(lambda x: sp.sin(x[0])**2 + sp.cos(x[0])**2 <= 1)"
    )
    status, output, _ = command("verify lag.py --max-cells 4", on_the_edge)
    assert (status, output[:7]) == (3, "unknown")


@pytest.mark.parametrize("name", ["pendulum", "acc", "Adaptive-Cruise", "tora", "unicycle", "attitude"])
def test_the_shipped_systems_are_known_by_name(command, name):
    status, output, _ = command(f"verify {name} --json")
    assert (status, json.loads(output)["verdict"]) == (0, "verified")


@pytest.mark.parametrize(
    ("target", "source"),
    [
        ("lag.py", f"{LAG}\n    def default_controller(self):\n        return {NETWORK}\n"),
        ("lag.py", f"{LAG}\nsystem = Lag({NETWORK}, horizon=7)\nprint('noise')"),
        ("lag.py", f"{WHOLE}class Last(Lag): pass\nif __name__ == '__main__': raise SystemExit"),
        ("lag.py:Lag", f"{WHOLE}class Other(Lag): dt = 0.5"),
        ("lag.py:second", f"{WHOLE}first, second = Lag(controller, dt=0.5), Lag(controller)"),
    ],
)
def test_a_file_may_define_its_system_in_several_ways(command, target, source):
    status, output, _ = command(f"reach {target} --horizon 2 --json", source)
    assert status == 0
    assert final_upper(output) == pytest.approx(2 * 0.9**2)


@pytest.mark.parametrize(
    ("options", "strategy"),
    [
        ("--tolerance 0.5 --time-limit 100", "Adaptive.*0.5.*100"),
        ("--strategy concrete --no-relaxation", "Concrete.*relaxation=False"),
        ("--strategy symbolic", "Symbolic"),
        ("--window 2,1", "HybridSymbolic.*2, 1"),
    ],
)
def test_strategies_get_their_settings(command, options, strategy):
    _, output, _ = command(f"reach lag.py {options} --json")
    assert re.match(strategy, json.loads(output)["provenance"]["strategy"])
    assert final_upper(output) == pytest.approx(2 * 0.9**3, rel=1e-4)


def test_the_controller_and_the_integration_can_be_replaced(command):
    op.Controller.from_weights([[[1]]], [[0]]).to_onnx("gain.onnx")
    Path("gain.nnet").write_text("1,1,1,1,\n1,1,\n0,\n-9,\n9,\n0,0,\n1,1,\n1,\n0,\n")
    for file in ("gain.onnx --output 0", "gain.nnet"):
        options = f"--controller {file} --output-scale -2e0 --output-offset -1 --integration continuous"
        _, output, _ = command(f"reach lag.py {options} --horizon 1 --json", LAG)
        assert final_upper(output) == pytest.approx(2 + 0.1 * (-2 * 2 - 1))
        assert json.loads(output)["between_upper"] is not None


def test_every_file_is_written(command):
    line = "verify lag.py --save r.npz --json r.json --csv r.csv --plot r.svg --plot-states x"
    status, output, _ = command(line)
    report = op.load("r.npz")
    assert (status, output) == (0, f"{report}\n")
    assert (Path("r.json").read_text(), Path("r.csv").read_text()) == (report.to_json(), report.to_csv())
    assert "<svg" in Path("r.svg").read_text()


@pytest.mark.parametrize(
    ("line", "source", "message"),
    [
        ("verify rocket", WHOLE, "no system 'rocket'. Choose pendulum"),
        ("verify absent.py", WHOLE, "absent.py does not exist"),
        ("verify lag.py:Lead", WHOLE, "It has: Lag"),
        ("verify lag.py", "x = 1", "defines no subclass"),
        ("verify lag.py", LAG, "Give --controller"),
        ("verify lag.py", f"{WHOLE}class A(Lag): pass\nclass B(Lag): pass", "several systems: A, B"),
        ("verify lag.py", "x = 1\ndef (", "lag.py, line 2: SyntaxError"),
        ("verify lag.py", "x = 1\n\ny = x / 0", "lag.py, line 3: ZeroDivisionError"),
        ("verify lag.py", "import sys\nsys.exit(1)", "line 2: the file ends the program"),
        ("verify lag.py", WHOLE.replace("[1], [2]", "[2], [1]"), "line 7: The Box is empty or inverted"),
        ("verify lag.py", WHOLE.replace("[u[0]]", "[math.sin(u[0])]"), "line 11: .*sympy.sin"),
        ("verify lag.py", WHOLE.replace("specification", "other"), "no specification"),
        ("reach lag.py", WHOLE.replace("[u[0]]", "[1 / (x[0] - 1.4142)]"), "1.4142"),
        ("verify lag.py --controller absent.onnx", WHOLE, "absent.onnx does not exist"),
        ("verify lag.py --controller a.nnet --output 1", WHOLE, "--output is for ONNX"),
        ("verify lag.py --output-scale 2", WHOLE, "need --controller"),
        ("partition lag.py --strategy hybrid", WHOLE, "--strategy"),
        ("partition lag.py --tolerance 5", WHOLE, "One percent is 0.01"),
        ("partition lag.py --plot a.png --plot-states all", WHOLE, "one or two states"),
        ("verify lag.py --horizon -1", WHOLE, "horizon"),
        ("verify lag.py --tolerance nan", WHOLE, "tolerance"),
        ("verify lag.py --no-relaxation", WHOLE, "needs --strategy"),
        ("verify lag.py --jobs 0", WHOLE, "at least 1"),
        ("verify lag.py --jobs 9999", WHOLE, "limit"),
        ("verify lag.py --json --csv", WHOLE, "only one"),
        ("verify lag.py --plot p.png --plot-states y", WHOLE, "no state 'y'"),
        ("verify lag.py --plot-states x", WHOLE, "needs --plot"),
        # The file is broken too, so these are seen to come before any work.
        ("verify lag.py --save absent/r.npz", "1 / 0", "folder absent does not exist"),
        ("verify lag.py --csv .", "1 / 0", "is a folder"),
        ("verify lag.py --json lag.py", "1 / 0", "same file"),
        ("verify lag.py --plot r.doc", "1 / 0", "must end in"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(command, line, source, message):
    status, _, errors = command(line, source)
    assert status == 2
    assert re.search(message, errors)
    assert "Traceback" not in errors


def test_a_crash_does_not_read_as_falsified(command, monkeypatch):
    monkeypatch.setattr(analysis, "deliver", lambda *_: [][0])
    status, _, errors = command("verify lag.py")
    assert (status, "unexpected IndexError" in errors, "Traceback" in errors) == (2, True, False)
    assert "Traceback" in command("verify lag.py --debug")[2]


def test_a_scheduler_that_does_not_answer_or_a_missing_extra(command, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        line = f"verify lag.py --scheduler tcp://127.0.0.1:{closed.getsockname()[1]}"
        status, _, errors = command(line)
        assert (status, "Cannot reach a Dask scheduler" in errors) == (2, True)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "pip install" in command(line)[2]


def test_worker_processes_give_the_serial_result(command):
    serial, parallel = (command(f"reach pendulum --csv {jobs}") for jobs in ("", "--jobs 2"))
    assert parallel == serial
    assert (serial[0], serial[2]) == (0, "")


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_needs_no_numerical_library(option):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], option],
        capture_output=True,
        text=True,
        env=ENVIRONMENT,
    )
    assert (done.returncode, "overtpoly" in done.stdout) == (0, True)
    assert not re.search("numpy|sympy", done.stderr)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
@pytest.mark.parametrize(
    "options",
    ["--tolerance 1e-9 --time-limit 60 --jobs 2", "--strategy concrete --no-relaxation --horizon 200"],
)
def test_ctrl_c_keeps_the_sound_part(tmp_path, options):
    with subprocess.Popen(
        [*COMMAND, "reach", "tora", *options.split(), "--progress", "--save", tmp_path / "part.npz"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        for bar in process.stderr:
            if re.search(r"\| ([2-9]|\d\d+)/|\d\d cells \[", bar):
                break
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        output, errors = process.communicate(timeout=60)
    assert (process.returncode, "interrupted" in output, "Traceback" in errors) == (3, True, False)
    tube = op.load(tmp_path / "part.npz")
    system = op.systems.Tora(horizon=len(tube) - 1)
    box = system.initial_set
    runs = system.simulate(np.random.default_rng(0).uniform(box.lower, box.upper, (100, 4))).states
    assert np.isfinite(tube.volume[1])
    assert (tube.lower[:, None] <= runs).all()
    assert (runs <= tube.upper[:, None]).all()


@pytest.mark.parametrize(
    "body",
    [
        f"class Own(Lag):\n def __init__(self): super().__init__({NETWORK})",
        "class Own(Lag):\n def __init__(self, network, mass=1): super().__init__(network)",
        "class Own(Lag):\n def __init__(self, mass=1, controller=None): super().__init__(controller)",
        "class Own(Lag):\n def __init__(self, *given, **more): super().__init__(*given, **more)",
        "import dataclasses\n@dataclasses.dataclass\nclass Own(Lag):\n mass: float = 1",
    ],
)
def test_options_reach_a_class_with_its_own_constructor(command, body):
    op.Controller.from_weights([[[-5]]], [[0]]).to_onnx("halving.onnx")
    status, output, _ = command("reach lag.py --controller halving.onnx --horizon 2 --json", LAG + body)
    assert (status, final_upper(output)) == (0, pytest.approx(0.5))


def test_a_constructor_that_needs_more_is_named(command):
    body = "class Own(Lag):\n def __init__(self, controller, mass): super().__init__(controller)"
    status, _, errors = command("verify lag.py", WHOLE + body)
    assert status == 2
    assert "Cannot build Own: missing a required argument: 'mass'" in errors


@pytest.mark.parametrize("line", [f"network = {NETWORK}", f"system = Lag({NETWORK})"])
def test_the_only_controller_in_the_file_is_used(command, line):
    assert command("verify lag.py:Lag", LAG + line)[0] == 0
    other = "\nother = op.Controller.from_weights([[[1]]], [[0]])"
    assert "needs a controller" in command("verify lag.py:Lag", LAG + line + other)[2]


def test_the_system_may_follow_json_and_a_strategy_may_have_its_class_name(command):
    status, output, _ = command("reach --strategy HybridSymbolic --json lag.py")
    assert (status, json.loads(output)["provenance"]["strategy"][:6]) == (0, "Hybrid")


@pytest.mark.parametrize(("encoding", "status"), [("utf-8-sig", 0), ("utf-16", 0), ("utf-16-le", 2)])
def test_a_file_saved_on_windows(command, encoding, status):
    Path("saved.py").write_text(WHOLE, encoding=encoding, newline="\r\n")
    found, _, errors = command("verify saved.py")
    assert (found, "UTF-8" in errors) == (status, bool(status))


def test_the_control_can_be_drawn(command):
    assert command("reach pendulum --horizon 2 --plot u.svg --plot-states torque")[0] == 0
    assert "torque" in Path("u.svg").read_text()


def test_several_outputs_point_to_the_option_that_picks_one(command):
    nodes = [onnx.helper.make_node("Identity", ["x"], [name]) for name in "ab"]
    x, *outputs = (onnx.helper.make_tensor_value_info(name, 1, [1, 1]) for name in "xab")
    onnx.save(onnx.helper.make_model(onnx.helper.make_graph(nodes, "two", [x], outputs)), "two.onnx")
    status, _, errors = command("verify lag.py --controller two.onnx")
    assert status == 2 and "as --output" in errors

"""Analyses on a real Dask cluster, whose processes talk over loopback."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pytest

import overtpoly as op

distributed = pytest.importorskip("distributed")
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(op.__file__).parent.parent)}

SCRIPT = """\
import sys, warnings
import numpy as np, sympy as sp, overtpoly as op
from distributed import Client

class Swing(op.NeuralFeedbackSystem):
    states, inputs, dt, horizon = ("angle", "rate"), ("torque",), 0.1, 3
    initial_set = op.Box([0.5, -0.5], [1.5, 0.5])
    specification = op.Always(op.Inequality(lambda x: x[0]**2 + x[1]**2 <= 4))

    def derivative(self, x, u):
        return [x[1], sp.sin(x[0]) + u[0]]

system = Swing(op.Controller.from_weights([[[2, 1], [-2, -1]], [[-1, 1]]], [[0, 0], [0]]))

if __name__ == "__main__":
    warnings.filterwarnings("error", "The executor lost")
    with Client(sys.argv[1]) as client:
        for strategy in (op.Adaptive(), op.Concrete(relaxation=False)):
            serial, spread = (system.reach(strategy, executor=e) for e in (None, client))
            assert np.array_equal([serial.lower, serial.upper], [spread.lower, spread.upper])
        print(system.verify(executor=client.get_executor()).verdict)
"""


@pytest.fixture(scope="module")
def client():
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options)
    with cluster, distributed.Client(cluster) as client:
        yield client


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=ENVIRONMENT, timeout=300
    )


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_subclass_defined_in_a_script_gives_the_serial_result(client, tmp_path):
    (tmp_path / "swing.py").write_text(SCRIPT)
    before = tasks_run(client)
    done = python(tmp_path / "swing.py", client.scheduler.address)
    assert done.stdout == "verified\n", done.stderr
    assert tasks_run(client) > before


def test_the_command_uses_a_scheduler(client):
    before = tasks_run(client)
    done = python("-m", "overtpoly", "reach", "pendulum", "--json", "--scheduler", client.scheduler.address)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["upper"] == op.systems.Pendulum().reach().upper.tolist()
    assert tasks_run(client) > before


def test_an_item_is_not_taken_for_a_task_of_dask(client):
    assert list(op.Job(client).map(repr, [(abs, -1)])) == [repr((abs, -1))]


def die_once(marker, function, item):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return function(item)


class Sabotaged(Executor):
    """The worker that takes the third task is killed in the middle of it."""

    def __init__(self, executor, marker):
        self.executor, self.marker, self.count = executor, marker, 0

    def submit(self, function, item):
        self.count += 1
        if self.count == 3:
            return self.executor.submit(die_once, self.marker, function, item)
        return self.executor.submit(function, item)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
@pytest.mark.filterwarnings("error:The executor lost")
def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    system, strategy = op.systems.Pendulum(), op.Adaptive(1e-6, max_cells=400)
    executor = Sabotaged(client.get_executor(), tmp_path / "killed")
    serial, spread = system.reach(strategy), system.reach(strategy, executor=executor)
    assert executor.marker.exists()
    assert executor.count > 3
    assert np.array_equal([serial.lower, serial.upper], [spread.lower, spread.upper])

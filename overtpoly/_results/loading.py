"""Reading saved results."""

from __future__ import annotations

from typing import Any

from overtpoly._files import PathLike
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.records import from_record
from overtpoly._results.archive import damaged, read_archive
from overtpoly._results.report import Report
from overtpoly._results.statistics import Statistics
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube


def load(path: PathLike) -> Tube | Report:
    """Read the :class:`Tube` or the :class:`Report` that ``save`` wrote. Nothing in the file is run."""
    record = read_archive(path)
    try:
        return _report(record) if "verdict" in record else _tube(record)
    except (
        Exception
    ) as error:  # the constructors check the contents, and Shapely and SymPy add their own errors
        raise damaged(path, error) from error


def _report(record: dict[str, Any]) -> Report:
    return Report(
        record["verdict"],
        _tube(record["reach"]),
        counterexample=_trajectory(record["counterexample"]),
        specification=str(record["specification"]),
        reason=str(record["reason"]),
        advice=str(record["advice"]),
        failure_time=_number(record["failure_time"]),
    )


def _tube(record: dict[str, Any]) -> Tube:
    labels, specification = record["state_labels"], None
    if record["requirements"] is not None:
        specification = from_record(record["requirements"], labels)
        compile_monitor(specification, labels, len(record["time"]) - 1)  # checks that it fits the tube
    statistics = record["statistics"]
    return Tube(
        record["time"],
        record["lower"],
        record["upper"],
        statistics=Statistics(**{**statistics, "limits": tuple(statistics["limits"])}),
        state_labels=labels,
        between_lower=record["between_lower"],
        between_upper=record["between_upper"],
        attained_lower=record["attained_lower"],
        attained_upper=record["attained_upper"],
        gap=_number(record["gap"]),
        provenance=dict(record["provenance"]),
        _shapes=record["shapes"],
        _runs=_trajectory(record["runs"]),
        _specification=specification,
    )


def _trajectory(record: dict[str, Any] | None) -> Trajectory | None:
    if record is None:
        return None
    fields = (
        record[name] for name in ("time", "states", "inputs", "disturbances", "state_labels", "input_labels")
    )
    return Trajectory(*fields, _dense_time=record["dense_time"], _dense_states=record["dense_states"])


def _number(value: Any) -> float | None:
    return None if value is None else float(value)

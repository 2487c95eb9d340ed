"""Reading saved results."""

from __future__ import annotations

import math
from typing import Any

from overtpoly._files import PathLike
from overtpoly._regions.box import Box
from overtpoly._regions.monitor import compile_monitor
from overtpoly._regions.records import from_record, region_from
from overtpoly._regions.specifications import last_step_named, requirements_of
from overtpoly._results.archive import damaged, read_archive
from overtpoly._results.migration import migrated
from overtpoly._results.partition import Partition
from overtpoly._results.provenance import is_endless
from overtpoly._results.report import Report
from overtpoly._results.statistics import Statistics
from overtpoly._results.trajectory import Trajectory
from overtpoly._results.tube import Tube


def load(path: PathLike) -> Tube | Report | Partition:
    """Read a saved :class:`Tube`, :class:`Report` or :class:`Partition`. Nothing in the file is run."""
    record = read_archive(path)
    try:
        record = migrated(record)
        result = (_partition if "verdicts" in record else _report if "verdict" in record else _tube)(record)
        str(result)  # reads the statistics and the provenance, which no constructor checks
    except Exception as error:  # from the constructors, which check the contents, and from Shapely and SymPy
        raise damaged(path, error) from error
    return result


def _report(record: dict[str, Any]) -> Report:
    tube, invariant = _tube(record["reach"]), None
    if record["invariant"] is not None:
        held = from_record([record["invariant"]], tube.state_labels)
        compile_monitor(held, tube.state_labels, 0)  # checks that it fits the tube
        invariant = requirements_of(held)[0].region
    return Report(
        record["verdict"],
        tube,
        counterexample=_trajectory(record["counterexample"]),
        specification=str(record["specification"]),
        reason=str(record["reason"]),
        advice=str(record["advice"]),
        failure_time=_number(record["failure_time"]),
        failure_kind=record["failure_kind"],
        invariant=invariant,
        proved_steps=record["proved_steps"],
    )


def _partition(record: dict[str, Any]) -> Partition:
    return Partition(
        Box(**record["initial_set"]),
        record["lower"],
        record["upper"],
        record["verdicts"],
        state_labels=record["state_labels"],
        specification=str(record["specification"]),
        statistics=Statistics(**record["statistics"]),
        provenance=_provenance(record["provenance"]),
        initial_region=region_from(record.get("initial_region"), record["state_labels"]),
    )


def _tube(record: dict[str, Any]) -> Tube:
    labels, specification = record["state_labels"], None
    if record["requirements"] is not None:
        specification = from_record(record["requirements"], labels)
        horizon = (
            last_step_named(specification) if is_endless(record["provenance"]) else len(record["time"]) - 1
        )
        compile_monitor(specification, labels, horizon)  # checks that it fits the tube
    limits = None
    if record.get("input_limits") is not None:
        limits = from_record(record["input_limits"], record["input_labels"])
        compile_monitor(limits, record["input_labels"], len(record["time"]) - 1)
    return Tube(
        record["time"],
        record["lower"],
        record["upper"],
        statistics=Statistics(**record["statistics"]),
        state_labels=labels,
        between_lower=record["between_lower"],
        between_upper=record["between_upper"],
        attained_lower=record["attained_lower"],
        attained_upper=record["attained_upper"],
        gap=_number(record["gap"]),
        provenance=_provenance(record["provenance"]),
        input_lower=record.get("input_lower"),
        input_upper=record.get("input_upper"),
        input_labels=record.get("input_labels", ()),
        _shapes=record["shapes"],
        _runs=_trajectory(record["runs"]),
        _specification=specification,
        _input_limits=limits,
        _initial_region=region_from(record.get("initial_region"), labels),
    )


def _trajectory(record: dict[str, Any] | None) -> Trajectory | None:
    if record is None:
        return None
    fields = (
        record[name] for name in ("time", "states", "inputs", "disturbances", "state_labels", "input_labels")
    )
    return Trajectory(
        *fields,
        observation_noise=record.get("observation_noise"),
        _dense_time=record["dense_time"],
        _dense_states=record["dense_states"],
    )


def _provenance(record: dict[str, Any]) -> dict[str, Any]:
    if is_endless(record):
        return record | {"definition": record["definition"] | {"horizon": math.inf}}
    return dict(record)


def _number(value: Any) -> float | None:
    return None if value is None else float(value)

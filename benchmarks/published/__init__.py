"""Closed loops from other people's papers. Their networks are not included.

Each system takes a folder that holds the networks, under the file names in its module.
"""

from benchmarks.published.acas_xu import AcasXu
from benchmarks.published.lyapunov import PathTracking, Pendulum, Pvtol
from benchmarks.published.nfl_veripy import DoubleIntegrator, GroundRobot, ObstacleQuadrotor
from benchmarks.published.overt import OvertQuadrotor
from benchmarks.published.vcas import Vcas
from benchmarks.published.verisig import ContinuousVerisigQuadrotor, VerisigMountainCar, VerisigQuadrotor

__all__ = [
    "AcasXu",
    "ContinuousVerisigQuadrotor",
    "DoubleIntegrator",
    "GroundRobot",
    "ObstacleQuadrotor",
    "OvertQuadrotor",
    "PathTracking",
    "Pendulum",
    "Pvtol",
    "Vcas",
    "VerisigMountainCar",
    "VerisigQuadrotor",
]

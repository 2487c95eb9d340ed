"""The ARCH-COMP instances: continuous plants whose control is held over each period.

The competition's networks are other people's data and are not included. ``folder`` is a folder that holds
them under the file names in :data:`INSTANCES`.
"""

from benchmarks.arch_comp.instances import EULER_INSTANCES, INSTANCES, Instance, load, load_euler

__all__ = ["EULER_INSTANCES", "INSTANCES", "Instance", "load", "load_euler"]

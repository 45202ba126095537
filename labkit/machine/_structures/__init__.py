"""labkit's own machine structures, one in each file."""

from labkit.machine._structure import Structure
from labkit.machine._structures._fourth_order import FourthOrder
from labkit.machine._structures._salient_pole import SalientPole
from labkit.machine._structures._sixth_order import SixthOrder

__all__ = ["FourthOrder", "Machine", "SalientPole", "SixthOrder"]

Machine = FourthOrder | SalientPole | SixthOrder | Structure
"""A machine of any structure."""

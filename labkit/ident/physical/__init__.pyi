from ._dynamics import PhysicalDynamics as PhysicalDynamics
from ._findings import Estimate as Estimate
from ._findings import Findings as Findings

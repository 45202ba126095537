from ._dynamics import FractionalDynamics as FractionalDynamics

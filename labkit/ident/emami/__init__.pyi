from ._dynamics import EmamiDynamics as EmamiDynamics

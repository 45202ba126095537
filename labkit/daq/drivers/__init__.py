"""Backends and actuators for NI-DAQmx, LabVIEW FPGA, SCPI instruments and recorded campaigns."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

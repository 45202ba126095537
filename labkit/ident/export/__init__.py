"""Models for other programs: a MATLAB file, or an FMI co-simulation unit."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

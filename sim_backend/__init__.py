"""The simulated bench, a stand-in NI server and a multi-machine grid."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

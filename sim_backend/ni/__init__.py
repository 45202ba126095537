"""A stand-in for NI's gRPC Device Server, wired to the simulated generator."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""The `physical` method: a generator's reactances, time constants and inertia, with their uncertainty."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

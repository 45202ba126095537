"""How far a model can be trusted: its range, its errors, and whether the machine still matches it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""The `fuzzy` method, and the `linear` method that it starts from."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

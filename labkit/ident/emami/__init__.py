"""The `emami` method: the Takagi-Sugeno model of Emami (2023), chapter 5, step by step as published."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Type names shared by every layer."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.floating[Any]]
type Mask = NDArray[np.bool_]
type Indices = NDArray[np.intp]
type StrPath = str | PathLike[str]
type Progress = Callable[[str, float], None]
"""Called with the stage in words and the fraction done. It may raise `Cancelled`."""


def silent(stage: str, fraction: float) -> None:
    """The `Progress` of a caller who is not watching."""

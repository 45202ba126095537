"""Checks on the matrices that users hand to a filter. Each returns a float array of its own."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from labkit._typing import Array
from labkit._words import listed, suggest
from labkit.errors import InputError


def numbers(name: str, value: ArrayLike, *, missing: bool = False) -> Array:
    """Real and finite, or NaN where `missing` allows it."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}.") from None
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        allowed = "finite, or NaN where it is missing" if missing else "finite"
        raise InputError(f"{name}{list(where) or ''} is {array[where]}; every value must be {allowed}.")
    return array


def vector(name: str, value: ArrayLike, size: int | None = None) -> Array:
    """Shape (size,); None allows any length but zero."""
    array = np.atleast_1d(numbers(name, value))
    if array.ndim != 1 or (len(array) == 0 if size is None else len(array) != size):
        wanted = "n" if size is None else size
        raise InputError(f"{name} has shape {array.shape}, but must be a vector of shape ({wanted},).")
    return array


def matrix(name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None) -> Array:
    """Shape (rows, columns); None allows any number."""
    array = numbers(name, value)
    shaped = np.atleast_2d(array)
    if shaped.ndim != 2 or rows not in (None, shaped.shape[0]) or columns not in (None, shaped.shape[1]):
        wanted = ", ".join("any" if count is None else str(count) for count in (rows, columns))
        raise InputError(f"{name} has shape {array.shape}, but must have shape ({wanted}).")
    return shaped


def square(name: str, value: ArrayLike) -> Array:
    """Shape (n, n), for any n."""
    return matrix(name, value, columns=len(matrix(name, value)))


def covariance(name: str, value: ArrayLike, size: int, *, definite: bool = False) -> Array:
    """Symmetric and positive semi-definite, (size, size). A number or a vector gives the diagonal."""
    array = numbers(name, value)
    if array.shape in ((), (size,)):
        array = np.diag(np.broadcast_to(array, size))
    array = matrix(name, array, size, size)
    # Judged as a correlation matrix, so that a state in small units is not lost beside a large one.
    scale = np.sqrt(np.abs(np.diag(array)))
    scale[scale == 0] = scale.max(initial=0) or 1.0
    scaled = array / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max(initial=0) > 1e-8:
        i, j = np.unravel_index(np.abs(scaled - scaled.T).argmax(), array.shape)
        raise InputError(
            f"{name} is a covariance and must be symmetric, but {name}[{i}, {j}] = {array[i, j]:g} and "
            f"{name}[{j}, {i}] = {array[j, i]:g}."
        )
    if np.linalg.eigvalsh(scaled).min(initial=1) < (1e-14 if definite else -1e-10):
        raise InputError(
            f"{name} is a covariance and must be positive {'' if definite else 'semi-'}definite, but its "
            f"smallest eigenvalue is {np.linalg.eigvalsh(array)[0]:.3g}."
        )
    return (array + array.T) / 2


def signals(name: str, value: ArrayLike, channels: int | None, *, missing: bool = False) -> Array:
    """Shape (samples, channels). A vector is one channel; None allows any number of them."""
    array = numbers(name, value, missing=missing)
    if array.ndim == 1 and channels in (None, 1):
        array = array[:, None]
    if array.ndim != 2 or channels not in (None, array.shape[1]):
        wanted = "channels" if channels is None else channels
        raise InputError(f"{name} has shape {array.shape}, but must have shape (samples, {wanted}).")
    return array


def indices(name: str, value: Iterable[int], count: int | None = None) -> list[int]:
    """Distinct positions, counted from zero, among `count` of them."""
    chosen = list(value)
    whole = all(isinstance(i, int | np.integer) and i >= 0 and (count is None or i < count) for i in chosen)
    if not whole or len(set(chosen)) < len(chosen):
        span = "from 0" if count is None else f"from 0 to {count - 1}"
        raise InputError(f"{name} is {chosen}, but must hold distinct whole numbers {span}.")
    return chosen


def choice(what: str, name: str, names: Sequence[str], where: str = "") -> str:
    """One of `names`."""
    if name not in names:
        raise InputError(
            f"There is no {what} {name!r}{where}.{suggest(name, names)} The choices are {listed(names)}."
        )
    return name


def levels(what: str, defaults: Mapping[str, float], given: Mapping[str, float] | None) -> Array:
    """The values of `defaults`, with those that `given` replaces, which must be positive."""
    for name, level in (given or {}).items():
        if name not in defaults:
            choices = (
                f"It can be set for {listed(defaults)}."
                if defaults
                else "It applies only to a signal that is estimated."
            )
            raise InputError(f"There is no {what} to set for {name!r}.{suggest(name, defaults)} {choices}")
        positive({f"The {what} of {name}": level})
    return np.array(list({**defaults, **(given or {})}.values()), dtype=float)


def positive(values: Mapping[str, float]) -> None:
    """Each is a finite number above zero."""
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise InputError(f"{name} is {value:g}, but must be a positive number.")

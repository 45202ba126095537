"""An HDF5 file as nested dictionaries of arrays and words, through h5py."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labkit.data._limits import check_unpacked
from labkit.data.formats._table import build_missing_library_error
from labkit.data.formats.matlab._variables import DEEPEST
from labkit.errors import InputError

HDF5_SIGNATURE = b"\x89HDF"
_LEAST_BYTES = 1024  # counted for each node, so that very many small ones reach the limit too


def is_hdf5(head: bytes) -> bool:
    """Whether a MATLAB file that starts with these 128 bytes is HDF5, as version 7.3 is."""
    return head.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)) or head[124:128] == b"\0\2IM"


def read_hdf5(path: Path) -> tuple[dict[str, Any], dict[tuple[str, ...], str]]:
    """The content, and the unit of each dataset that states one, by its path."""
    with path.open("rb") as file:
        matlab = file.read(6) == b"MATLAB"
    try:
        import h5py
    except ImportError:
        description = "is a MAT 7.3 file" if matlab else "is an HDF5 file"
        alternative = "in MATLAB, save it again with the option -v7" if matlab else "export it as CSV"
        raise build_missing_library_error(path, description, "h5py", alternative) from None

    unpacked, units = 0, dict[tuple[str, ...], str]()

    def value(node: Any, key: tuple[str, ...]) -> Any:
        nonlocal unpacked
        if (
            len(key) > DEEPEST
            or _lies_elsewhere(node)
            or {"MATLAB_object_decode", "MATLAB_empty"} & {*node.attrs}
        ):
            return None
        unpacked += max(getattr(node, "nbytes", 0), _LEAST_BYTES)
        check_unpacked(path, unpacked)
        if isinstance(node, h5py.Group):
            # Other kinds of link would open files that the user did not name.
            own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
            members = {name: None if name[0] == "#" else value(node[name], (*key, name)) for name in own}
            if _word(node.attrs.get("pandas_type")) == "frame":
                return _pandas_columns(members)
            settings = [
                _settings(each) for each in (node, *(node[n] for n in own if n[0] != "#")) if not matlab
            ]
            return members | {n: v for each in settings[::-1] for n, v in each.items() if n not in members}
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return None
        array = np.asarray(node[()])
        array = array.T if matlab else array
        if h5py.check_ref_dtype(node.dtype):
            return (
                [value(node.file[reference], (*key, "")) for reference in array.ravel()] if matlab else None
            )
        if node.attrs.get("MATLAB_class") == b"char":
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(array)]
            return rows[0] if len(rows) == 1 else rows
        if h5py.check_string_dtype(node.dtype):
            return [_word(cell) for cell in array.ravel()]
        if array.dtype.names:
            return {name: array[name].squeeze() for name in array.dtype.names}
        stated = (node.attrs[name] for name in node.attrs if name.lower() in ("unit", "units", "unit_string"))
        units[key] = _word(next(stated, "")).partition(" since ")[0]
        return _unpacked_values(array.squeeze(), node.attrs)

    with h5py.File(path, "r") as file:
        return dict(value(file, ())), units


def check_whole(path: Path) -> None:
    """Refuse a file that is too large or refers to others, before another library reads all of it."""
    import h5py

    sizes: list[int] = []

    def visit(name: str, link: Any) -> bool | None:
        if not isinstance(link, h5py.HardLink) or _lies_elsewhere(node := file[name]):
            return True
        sizes.append(max(getattr(node, "nbytes", 0), _LEAST_BYTES))
        return None

    with h5py.File(path, "r") as file:
        if file.visititems_links(visit):
            raise InputError(
                f"{path} refers to data outside itself, which labkit does not follow. Save it again."
            )
    check_unpacked(path, sum(sizes))


def _lies_elsewhere(node: Any) -> bool:
    return bool(getattr(node, "external", None) or getattr(node, "is_virtual", False))


def _word(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (
        value.decode(errors="replace")
        if isinstance(value, bytes)
        else value
        if isinstance(value, str)
        else ""
    )


def _settings(node: Any) -> dict[str, float]:
    """The attributes that are single numbers, such as a sample rate."""
    values = ((name, np.asarray(value)) for name, value in node.attrs.items())
    return {
        name: float(value.item()) for name, value in values if value.size == 1 and value.dtype.kind in "fiu"
    }


def _unpacked_values(array: NDArray[Any], attributes: Any) -> NDArray[Any]:
    """Apply the attributes by which netCDF packs values and marks missing ones."""
    if array.dtype.kind not in "fiu" or not {"scale_factor", "add_offset", "_FillValue"} & {*attributes}:
        return array
    values = (
        array * np.float64(np.ravel(attributes.get("scale_factor", 1))[0])
        + np.ravel(attributes.get("add_offset", 0))[0]
    )
    return np.where(array == np.ravel(attributes.get("_FillValue", np.nan))[0], np.nan, values)


def _pandas_columns(members: dict[str, Any]) -> dict[str, Any]:
    """The columns of a DataFrame in pandas' fixed format, which keeps those of one type in one block."""
    index, columns = members["axis1"], dict[str, Any]()
    for block in range(len(members)):
        names, values = members.get(f"block{block}_items"), members.get(f"block{block}_values")
        if isinstance(names, list) and isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
            columns |= dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
    counts_rows = not isinstance(index, np.ndarray) or np.array_equal(index, np.arange(len(index)))
    return columns if counts_rows else {"time": index} | columns

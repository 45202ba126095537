"""The largest inputs that labkit accepts. Each lies well above real use, and is checked before the work."""

from pathlib import Path

from labkit.errors import InputError

MAX_FILE_BYTES = 16 * 2**30
MAX_MODEL_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_LINE_CHARACTERS = 1_000_000
MAX_COLUMNS = 10_000
MAX_NAME_CHARACTERS = 200
MAX_UPSAMPLED_ROWS = 10_000_000
# Measurements do not shrink this much, so a large file that does is not worth the wait to unpack.
MAX_COMPRESSION = 200
_ANY_COMPRESSION_UP_TO = 128 * 2**20


def check_size(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse a path that is missing, empty, not a plain file, or larger than `limit` bytes."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty. Save or export it again.")
    if size > limit:
        raise InputError(
            f"{path} is {_size(size)}, beyond the limit of {_size(limit)}. "
            "Check that it is the right file, or split it."
        )


def check_unpacked(path: Path, unpacked: int) -> None:
    """Refuse a compressed file by the number of bytes that it would unpack to."""
    if unpacked > MAX_UNPACKED_BYTES:
        limit = _size(MAX_UNPACKED_BYTES)
    elif unpacked > max(_ANY_COMPRESSION_UP_TO, MAX_COMPRESSION * path.stat().st_size):
        limit = f"{MAX_COMPRESSION} times its own size"
    else:
        return
    raise InputError(
        f"{path} would unpack to {_size(unpacked)}, beyond the limit of {limit}. "
        "Save only the signals you need, or save them as CSV."
    )


def check_values(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that labkit would have to build, where the file holds far fewer values than it."""
    if 8 * rows * columns > max(MAX_UNPACKED_BYTES, 8 * path.stat().st_size if path.is_file() else 0):
        raise InputError(
            f"{path} would give {rows:,} rows of {columns:,} signals, beyond the limit of "
            f"{_size(MAX_UNPACKED_BYTES)}. Name only the signals you need."
        )


def check_columns(path: Path, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{path} has {count:,} columns, beyond the limit of {MAX_COLUMNS:,}. "
            "Save it with one row for each sample and one column for each signal."
        )


def _size(count: int) -> str:
    return f"{count / 2**30:.3g} GiB" if count >= 2**30 else f"{count / 2**20:.4g} MiB"

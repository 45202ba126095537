"""Writing files so that nothing is lost, and reading nested ones safely."""

import errno
import glob
import hashlib
import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from labkit._arguments import argument
from labkit._typing import StrPath
from labkit.errors import InputError

PARTIAL_SUFFIX = ".partial"
_DEEPEST = 32  # no file of labkit's has more than 10 levels
_PAUSES = (0.01, 0.05, 0.2, 0.5)  # s, between tries at a file that is in use
_IN_USE = "It cannot be replaced, since it is read-only or open in another program, such as Excel. Close it"


def with_home(path: StrPath) -> str:
    """`path` with a leading ~ as the home folder. Python and the shells of Windows leave that to programs."""
    text = os.fspath(path)
    home = text[:2] in ("~", "~/", f"~{os.sep}")  # and not ~$book.xlsx, which Windows would take for a user
    return os.path.expanduser(text) if home else text  # noqa: PTH111 - a Path would tidy a wildcard or a part


def user_path(path: StrPath, *, within: str = "") -> Path:
    """What a user named. If that is a folder, the file `within` it, or else the folder itself."""
    named = Path(with_home(path))
    return named / within if within and named.is_dir() else named


def check_output(path: StrPath, *, force: bool = False, sources: Iterable[StrPath] = ()) -> Path:
    """Refuse, before any work is done, an output path that would cost the user a file, or the work."""
    target = user_path(path)
    _check_writable(target)
    if not target.exists():
        return target
    if any(source.exists() and target.samefile(source) for source in map(user_path, sources)):
        raise InputError(f"{target} is also an input, and labkit never overwrites data. Choose another name.")
    resolved = target.resolve()
    recorded = resolved.suffix.lower() in (".csv", ".tdms") or resolved.name == "campaign.json"
    if recorded and find_campaign_directory(target):
        raise InputError(f"{target} lies in a campaign, which is never overwritten. Choose another name.")
    if not force:
        raise InputError(
            f"{target} already exists. Choose another name, or replace it with {argument('force', True)}."
        )
    return target


def find_campaign_directory(path: Path) -> Path | None:
    """The campaign that holds a file, directly or among its earlier takes. Symbolic links are followed."""
    directory = path.resolve().parent
    candidates = (directory, directory.parent) if directory.name == "earlier" else (directory,)
    return next((candidate for candidate in candidates if (candidate / "campaign.json").is_file()), None)


def _check_writable(target: Path) -> None:
    # A colon is the worst of these: Windows would hide the result in a stream of another file.
    if sys.platform == "win32" and re.search(r'[<>:"|?*]', str(target).removeprefix(target.drive)):
        raise InputError(f'{target} is no name for a file on Windows. Leave out < > : " | ? and *.')
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a device"
            raise InputError(f"{target} is {kind}. Give the name of a file to write.")
        folder = next((parent for parent in target.parents if parent.exists()), target.parent)
        if folder.is_file():
            raise InputError(f"{target} cannot be written, since {folder} is a file and not a folder.")
        (probe := _scratch_name(folder / target.name)).touch()
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}. Choose another place.") from error
    with suppress(OSError):
        probe.unlink()


def _scratch_name(target: Path) -> Path:
    return target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")


@contextmanager
def replacing(path: StrPath, *, rescue: bool = False) -> Iterator[Path]:
    """Yield a scratch path that becomes `path`, whole and on disk, once the block ends without an error.

    With `rescue`, a result that cannot replace `path` is kept beside it, and the error says where.
    """
    target = user_path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    for stale in target.parent.glob(f"{glob.escape(target.name)}.{'[0-9a-f]' * 8}{PARTIAL_SUFFIX}"):
        with suppress(OSError):  # left by a process that was killed
            stale.unlink()
    scratch = _scratch_name(target)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(scratch, target, rescue)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):  # a name that the user has never seen
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


def _replace(scratch: Path, target: Path, rescue: bool) -> None:
    # Windows refuses while another program, often a virus scanner, has either file open.
    for pause in (*_PAUSES, 0.0):
        try:
            scratch.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    advice = f"{_IN_USE} and try again"
    if rescue:
        names = (target.with_stem(f"{target.stem}-{number}") for number in count(2))
        kept = scratch.rename(next(name for name in names if not name.exists()))
        advice = f"{_IN_USE}. The result is safe in {kept}"
    raise PermissionError(errno.EACCES, advice, str(target))


def write_text(path: StrPath, text: str, *, rescue: bool = False) -> None:
    """Replace `path` atomically with UTF-8 text."""
    with replacing(path, rescue=rescue) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def read_replaceable(path: Path) -> str:
    """The text of a file that another process may be replacing. Windows refuses it for that instant."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return path.read_text(encoding="utf-8-sig")
        time.sleep(pause)
    return path.read_text(encoding="utf-8-sig")


def explain_refusal(error: OSError, fix: str = "") -> str:
    """What the system refused, as a message for the user. `fix` ends it, unless the file may be in use."""
    if not error.filename:
        return str(error)
    if sys.platform == "win32" and error.strerror == os.strerror(errno.EACCES):  # also said of a folder
        fix = fix if Path(error.filename).is_dir() else "If another program has it open, close it."
    return f"{error.filename}: {error.strerror}. {fix}".rstrip()


def parse_nested(parser: Callable[[Any], Any], text: str | bytes, origin: object) -> Any:
    """What a TOML or JSON `parser` makes of `text`, unless copying or printing it could exhaust the stack."""
    try:
        level = [content := parser(text)]
        for _ in range(_DEEPEST + 1):
            groups = (each for each in level if isinstance(each, dict | list))
            level = [
                each for group in groups for each in (group.values() if isinstance(group, dict) else group)
            ]
    except RecursionError:
        level = [None]
    if level:
        raise InputError(
            f"{origin} has tables or lists nested more than {_DEEPEST} deep. Check that it is the right file."
        )
    return content


def checksum(path: StrPath) -> str:
    """SHA-256 of a file, in hexadecimal."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

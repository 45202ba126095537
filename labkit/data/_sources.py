"""What a user may type for a file: a wildcard, a folder, a part of a file, or a range of its time."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from labkit._files import PARTIAL_SUFFIX, with_home
from labkit._typing import StrPath
from labkit._words import suggest
from labkit.data._options import ReadOptions
from labkit.data.formats._comtrade import sibling
from labkit.data.formats._open import EXTENSIONS, FURTHER_EXTENSIONS
from labkit.data.formats._pscad import channel_list
from labkit.errors import InputError

_SECONDS = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?"
_RANGE = re.compile(rf"(.+)@{_SECONDS}:{_SECONDS}")


def is_campaign(path: Path) -> bool:
    return (path / "campaign.json").is_file()


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110 - it takes a name that Windows forbids for one that is absent


def locate(source: StrPath, options: ReadOptions) -> tuple[list[Path], ReadOptions]:
    """The paths meant by `NAME`, `NAME#PART`, `NAME@START:END` or a wildcard, and how to read them."""
    text = with_home(source)
    if not _exists(text) and (match := _RANGE.fullmatch(text)):
        start, end = (float(bound) if bound else None for bound in match.groups()[1:])
        text, options = match[1], replace(options, start=start, end=end)
    if not _exists(text):
        for mark in re.finditer("#", text):
            prefix = text[: mark.start()]
            if os.path.isfile(prefix) or _exists(f"{prefix}/campaign.json") or _matches(prefix):  # noqa: PTH113
                text, options = prefix, replace(options, part=text[mark.end() :])
                break
    if _exists(text):
        path = Path(text)
        return [path.parent if path.name == "campaign.json" else path], options
    if paths := _matches(text):
        return paths, options
    if re.search(r"[*?]", text):
        raise InputError(f"No file matches {text}. Check the path.")
    folder = Path(text).parent
    names = [other.name for other in folder.iterdir()] if _exists(str(folder)) and folder.is_dir() else []
    raise InputError(f"{text} does not exist.{suggest(Path(text).name, names[:2000]) or ' Check the path.'}")


def iterate_source_files(sources: Iterable[StrPath]) -> Iterator[Path]:
    """Every file that reading `sources` opens, other than those of a campaign."""
    for path in (path for source in sources for path in locate(source, ReadOptions())[0]):
        for file in () if is_campaign(path) else files_in(path) if path.is_dir() else [path]:
            yield from filter(None, (file, sibling(file, ".cfg"), sibling(file, ".dat")))


def _matches(pattern: str) -> list[Path]:
    """Windows shells pass wildcards on as they are. Only * and ? count: brackets are common in names."""
    if not re.search(r"[*?]", pattern):
        return []
    found = map(Path, glob.glob(pattern.replace("[", "[[]"), recursive=True))  # noqa: PTH207
    return sorted((path for path in found if _is_own_file(path)), key=_natural)


def files_in(folder: Path) -> list[Path]:
    """The data files of a plain folder, in natural order."""
    files = [path for path in folder.iterdir() if path.is_file() and _is_own_file(path)]
    files = [path for path in files if not re.match(r"(readme|licen[cs]e|notes?)$", path.stem, re.IGNORECASE)]
    stems = {p.stem.casefold() for p in files if p.suffix.lower() in EXTENSIONS}
    further = [p for p in files if p.suffix.lower() in FURTHER_EXTENSIONS and p.stem.casefold() not in stems]
    files = [p for p in files if p.suffix.lower() in EXTENSIONS]
    files += [p for p in further if p.suffix.lower() != ".inf" or channel_list(p)]
    if not files:
        raise InputError(
            f"{folder} has no campaign.json and no data files ({', '.join(EXTENSIONS + FURTHER_EXTENSIONS)})."
        )
    return sorted(files, key=_natural)


def _is_own_file(path: Path) -> bool:
    """Not a hidden or partial file, Excel's lock, a TDMS index or the second half of a COMTRADE record."""
    if path.name.startswith((".", "~$")) or path.suffix.lower() in (".tdms_index", PARTIAL_SUFFIX):
        return False
    return not (path.suffix.lower() == ".dat" and sibling(path, ".cfg"))


def _natural(path: Path) -> list[tuple[int, str]]:
    pieces = re.split(r"(\d+)", str(path).casefold())
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]

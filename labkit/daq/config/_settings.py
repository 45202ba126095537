"""Loading, editing and saving a TOML file of settings."""

from collections.abc import Mapping
from itertools import chain, repeat
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import PrivateAttr

from labkit._arguments import command
from labkit._files import user_path, write_text
from labkit._settings import Settings as Settings
from labkit._settings import setting as setting
from labkit._toml import parse, read_text, rewritten, validated
from labkit._typing import StrPath
from labkit.errors import InputError

FORMAT = 1
_MAIN_KEYS = {"rig": "nameplate", "plan": "runs"}


class SettingsFile(Settings):
    """A whole TOML file."""

    noun: ClassVar[str]
    format: int = setting("Version of the file format", default=FORMAT, ge=1)
    _path: Path | None = PrivateAttr(default=None)
    _text: str = PrivateAttr(default="")

    @property
    def origin(self) -> str:
        """What messages call it."""
        return str(self._path or f"the {self.noun}")

    def locate(self, path: StrPath) -> Path:
        """A path that the file names: a relative one starts at the file's folder.

        Parameters
        ----------
        path : path
            As written in the file.

        Returns
        -------
        Path
            The path to open.
        """
        return self._path.parent / path if self._path else Path(path)

    @classmethod
    def load(cls, source: StrPath | Self) -> Self:
        """Read a file.

        Parameters
        ----------
        source : path
            The TOML file, or the folder in which `init` wrote it. A loaded object is returned as it is.

        Returns
        -------
        Rig or Plan
            The validated settings.

        Raises
        ------
        InputError
            With each wrong key and how to correct it.
        """
        if isinstance(source, SettingsFile):
            if source.noun != cls.noun:
                raise InputError(f"{source.origin} is no {cls.noun}. Name the rig first, then the plan.")
            return source
        path = user_path(source, within=f"{cls.noun}.toml")
        return cls.parse(read_text(path, f"Name a {cls.noun} file; {command('init')} writes one."), path)

    @classmethod
    def parse(cls, text: str, path: Path | None = None) -> Self:
        """Read TOML text.

        Parameters
        ----------
        text : str
            The content of a file.
        path : Path, optional
            The file that messages name, and whose folder relative paths start at.

        Returns
        -------
        Rig or Plan
            The validated settings.
        """
        return cls._from_table(parse(text, str(path or f"the {cls.noun}")), path, text)

    @classmethod
    def _from_table(cls, table: dict[str, Any], path: Path | None, text: str) -> Self:
        origin = str(path or f"the {cls.noun}")
        if isinstance(version := table.get("format"), int) and version > FORMAT:
            raise InputError(
                f"{origin} has format {version}; this labkit reads up to {FORMAT}. Upgrade labkit."
            )
        found = [noun for noun, key in _MAIN_KEYS.items() if key in table]
        if found and cls.noun not in found:
            raise InputError(
                f"{origin} is a {found[0]}, not a {cls.noun}. Name the rig first, then the plan."
            )
        loaded = validated(cls, table, origin)
        loaded._path, loaded._text = path, text
        return loaded

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """A validated copy with other values.

        Parameters
        ----------
        changes : mapping
            New values by dotted key, such as `{"runs.0.duration": 5}`. None removes a key.

        Returns
        -------
        Rig or Plan
            The copy. It remembers the file's folder and comments.

        Examples
        --------
        >>> rig, plan = labkit.init("bench")
        >>> labkit.Plan.load(plan).updated({"runs.0.duration": 5}).runs[0].duration
        5.0
        """
        table = self._dump()
        for dotted, value in changes.items():
            *parents, last = dotted.split(".")
            inner: Any = table
            for key in parents:
                inner = inner[int(key)] if isinstance(inner, list) else inner.setdefault(key, {})
            index: Any = int(last) if isinstance(inner, list) else last
            if value is not None:
                inner[index] = value
            elif isinstance(inner, list) or index in inner:
                del inner[index]
        return self._from_table(table, self._path, self._text)

    def _dump(self, *, exclude_defaults: bool = False) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True, exclude_defaults=exclude_defaults)

    def to_toml(self) -> str:
        """The file's text. What is unchanged since it was read keeps its comments and layout."""
        table, needed = self._dump(), self._dump(exclude_defaults=True)
        return rewritten(self._text, _worth_writing(table, needed, parse(self._text, self.origin)))

    def save(self, path: StrPath) -> None:
        """Write `to_toml()` to `path`, replacing it atomically.

        Parameters
        ----------
        path : path
            The file to write.
        """
        write_text(path, self.to_toml())


def _worth_writing(value: Any, needed: Any, written: Any) -> Any:
    """`value` without the defaults that the file does not spell out."""
    if isinstance(value, list) and isinstance(needed, list) and len(needed) == len(value):
        entries = chain(written if isinstance(written, list) else (), repeat(None))
        return list(map(_worth_writing, value, needed, entries, strict=False))
    if not isinstance(value, dict):
        return value
    needed, written = (table if isinstance(table, dict) else {} for table in (needed, written))
    return {
        key: _worth_writing(inner, needed.get(key), written.get(key))
        for key, inner in value.items()
        if key in needed or key in written or key in ("format", "kind")
    }

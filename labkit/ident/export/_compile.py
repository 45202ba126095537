"""An FMU's binaries: by zig for every system, or else by the system's own C compiler for this one."""

import importlib.util
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from platform import machine
from typing import NamedTuple

from labkit._typing import Progress
from labkit.data._internal import one_line
from labkit.errors import LabkitError


class _Platform(NamedTuple):
    system: str
    folder: str
    extension: str
    targets: tuple[str, ...]
    flags: tuple[str, ...]


# Each leaves out the library that zig would first have to build, which for Windows takes minutes.
_HOSTED = ("-lc", "-fno-compiler-rt")
_PLATFORMS = {
    "win32": _Platform("Windows", "win64", "dll", ("x86_64-windows-gnu",), ("-DNO_C_LIBRARY",)),
    "linux": _Platform("Linux", "linux64", "so", ("x86_64-linux-gnu.2.17",), _HOSTED),
    "darwin": _Platform("macOS", "darwin64", "dylib", ("x86_64-macos.11.0", "aarch64-macos.11.0"), _HOSTED),
}
_INSTALL = 'The fmu extra includes one. In a clone of labkit, run: pip install ".[fmu]"'
_PAGE_BITS = 14


def build_binaries(code: str, identifier: str, progress: Progress) -> dict[str, bytes]:
    """The compiled libraries, by their paths inside an FMU."""
    own, zig = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"]), has_zig()
    platforms, binaries = list(_PLATFORMS.values()) if zig else [own], {}
    with tempfile.TemporaryDirectory(prefix="labkit-", ignore_cleanup_errors=True) as folder:
        (Path(folder) / "model.c").write_text(code, encoding="ascii")
        for number, platform in enumerate(platforms):
            progress(f"Compiling for {platform.system}", number / len(platforms))
            file = f"{identifier}.{platform.extension}"
            commands = _zig_commands(platform, file) if zig else [_system_command(file)]
            parts = [_compile(command, Path(folder), file) for command in commands]
            binaries[f"binaries/{platform.folder}/{file}"] = _universal(parts) if parts[1:] else parts[0]
    return binaries


def has_zig() -> bool:
    return importlib.util.find_spec("ziglang") is not None


def _zig_commands(platform: _Platform, file: str) -> list[list[str]]:
    targets = platform.targets
    if platform.system == "Linux" and sys.platform == "linux" and machine() == "aarch64":
        targets = ("aarch64-linux-gnu.2.17",)  # FMI 2 has one folder for both processors
    zig = [
        sys.executable,
        "-m",
        "ziglang",
        "build-lib",
        "-dynamic",
        "-OReleaseFast",
        "-fstrip",
        *platform.flags,
    ]
    return [[*zig, "-target", target, f"-femit-bin={file}", "model.c"] for target in targets]


def _system_command(file: str) -> list[str]:
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if found is None:
        raise LabkitError(f"An FMU needs a C compiler, and none was found. {_INSTALL}")
    movable = [] if sys.platform == "win32" else ["-fPIC"]
    return [found, *movable, "-shared", "-std=c99", "-O2", "model.c", "-o", file, "-lm"]


def _compile(command: Sequence[str], folder: Path, file: str) -> bytes:
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"ZIG_LOCAL_CACHE_DIR": str(folder / "cache")},
        capture_output=True,
        text=True,
        errors="replace",
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    if done.returncode:
        fix = "Check the free disk space, or export a .mat file." if has_zig() else _INSTALL
        raise LabkitError(f"The C compiler could not build {file}: {one_line(done.stderr)[-400:]} {fix}")
    return (folder / file).read_bytes()


def _universal(parts: Sequence[bytes]) -> bytes:
    """One macOS library for two processors: a table of their types and places, then each on a new page."""
    page = 2**_PAGE_BITS
    table, body = struct.pack(">II", 0xCAFEBABE, len(parts)), b""
    for part in parts:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", part, 4)
        table += struct.pack(">5I", *processor, page + len(body), len(part), _PAGE_BITS)
        body += part
    return table.ljust(page, b"\0") + body

"""A real shared library whose functions hand their arguments to Python, to stand in for a vendor's."""

import ctypes
import shutil
import subprocess
import sys

# One letter for each argument: its type in C, and in ctypes.
TYPES = {
    "b": ("uint8_t", ctypes.c_uint8),
    "i": ("int32_t", ctypes.c_int32),
    "u": ("uint32_t", ctypes.c_uint32),
    "q": ("uint64_t", ctypes.c_uint64),
    "z": ("size_t", ctypes.c_size_t),
    "f": ("float", ctypes.c_float),
    "d": ("double", ctypes.c_double),
    "s": ("const char *", ctypes.c_char_p),
    "p": ("void *", ctypes.c_void_p),
}
HEAD = """
#include <stddef.h>
#include <stdint.h>
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif
"""
FUNCTION = """
EXPORT int32_t (*hook_{name})({parameters}) = 0;
EXPORT int32_t {prefix}{name}({parameters}) {{ return hook_{name}({arguments}); }}
"""


def store(address, kind, values):
    """Write through a pointer argument."""
    (kind * len(values)).from_address(address)[:] = values


class SharedLibrary:
    def __init__(self, folder, prefix, signatures):
        source, self.path = folder / "stand_in.c", folder / f"{prefix}stand_in.dll"
        functions = [
            FUNCTION.format(
                prefix=prefix,
                name=name,
                parameters=", ".join(f"{TYPES[letter][0]} a{k}" for k, letter in enumerate(letters)),
                arguments=", ".join(f"a{k}" for k in range(len(letters))),
            )
            for name, letters in signatures.items()
        ]
        source.write_text(HEAD + "".join(functions), encoding="ascii")
        compiler = ["cc"] if shutil.which("cc") else [sys.executable, "-m", "ziglang", "cc"]
        subprocess.run([*compiler, "-shared", "-fPIC", "-o", self.path, source], check=True, cwd=folder)
        self._library, self._signatures, self._hooks = ctypes.CDLL(str(self.path)), signatures, []

    def connect(self, answer):
        """From now on, a call of the function NAME returns `answer(NAME, *arguments)`."""
        for name, letters in self._signatures.items():
            prototype = ctypes.CFUNCTYPE(ctypes.c_int32, *(TYPES[letter][1] for letter in letters))
            self._hooks.append(hook := prototype(lambda *arguments, name=name: answer(name, *arguments) or 0))
            slot = ctypes.c_void_p.in_dll(self._library, f"hook_{name}")
            slot.value = ctypes.cast(hook, ctypes.c_void_p).value

"""The `labkit` command: argument parsing and printing only.

Command modules import the rest of labkit inside their functions, so that `--help` answers at once.
"""

from labkit.cli._main import app, main

__all__ = ["app", "main"]

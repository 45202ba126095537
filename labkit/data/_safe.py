"""Keeping users' text as text, wherever it is written."""

import re
import unicodedata


def one_line(text: str) -> str:
    """The text on one line, without the control characters that a terminal or an instrument would obey."""
    spaced = " ".join(text.split())
    return "".join(c for c in spaced if unicodedata.category(c) not in ("Cc", "Cf", "Cs")).strip()


def safe_cell(text: str) -> str:
    """Text for a CSV cell, which a spreadsheet shows and does not run. The `csv` module must still quote it.

    A spreadsheet in a decimal-comma locale splits at semicolons, so a formula is defused after those too.
    """
    return re.sub(r'(^|;)(?=[ "]*[=+\-@])', r"\1'", one_line(text))


def plain_cell(text: str) -> str:
    """The text that `safe_cell` was given."""
    return re.sub(r"""(^|;)'(?=[ "]*[=+\-@])""", r"\1", text)

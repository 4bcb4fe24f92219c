"""Words quoted so that the user can paste them into the shell that they use."""

import re
import shlex
import sys
from contextlib import suppress

import psutil

_SHELLS = {"cmd": "cmd", "powershell": "powershell", "pwsh": "powershell", "bash": "posix"}


def quote(word: str) -> str:
    shell = _windows_shell() if sys.platform == "win32" else "posix"
    if shell == "posix":
        return shlex.quote(word)
    if re.fullmatch(r"[\w:\\/.,+-]+", word):
        return word
    # Both Windows shells take double quotes, but each expands something within them.
    if shell == "powershell" and re.search("[$`“”„]", word):
        return "'" + re.sub("(['\u2018-\u201b])", r"\1\1", word) + "'"
    # Backslashes before the closing quote would escape it.
    quoted = '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'
    return re.sub(r"(\\*)%", r'\1\1"^%"', quoted) if shell == "cmd" else quoted


def _windows_shell() -> str:
    """The nearest shell among the processes that started this one."""
    with suppress(psutil.Error):
        for process in psutil.Process().parents():
            if shell := _SHELLS.get(process.name().lower().removesuffix(".exe")):
                return shell
    return "powershell"

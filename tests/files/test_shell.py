import sys

import pytest

from bbseg.files import shell


@pytest.mark.parametrize(
    ("name", "word", "quoted"),
    [
        ("cmd", r"C:\data\out.zarr", r"C:\data\out.zarr"),
        ("cmd", r"C:\Bob's data\a&b", '"C:\\Bob\'s data\\a&b"'),
        ("cmd", r"D:\%PATH%", '"D:\\\\"^%"PATH"^%""'),
        ("powershell", r"C:\my data\out", r'"C:\my data\out"'),
        ("powershell", r"\\lab\d$\Bob's", r"'\\lab\d$\Bob''s'"),
        ("posix", r"C:\data", r"'C:\data'"),
    ],
)
def test_quoting_on_windows(monkeypatch, name, word, quoted):
    monkeypatch.setattr(shell, "_windows_shell", lambda: name)
    monkeypatch.setattr(sys, "platform", "win32")
    assert shell.quote(word) == quoted

"""Progress on standard error."""

from __future__ import annotations

import shutil
import sys
import time
from typing import Self

from ldsq.errors import printable

_SECONDS_BETWEEN_UPDATES = 0.1


class Progress:
    """One line that rewrites itself on a terminal, and is absent from a log."""

    def __init__(self) -> None:
        self._is_terminal = sys.stderr.isatty()
        self._shown = ""
        self._updated = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._show("")

    def update(self, text: str) -> None:
        if self._is_terminal and time.monotonic() - self._updated >= _SECONDS_BETWEEN_UPDATES:
            self._updated = time.monotonic()
            self._show(printable(text)[: shutil.get_terminal_size().columns - 1])

    def notice(self, text: str) -> None:
        self._show("")
        print(text, file=sys.stderr, flush=True)

    def _show(self, line: str) -> None:
        if line != self._shown:
            print(f"\r{line:<{len(self._shown)}}\r{line}", end="", file=sys.stderr, flush=True)
            self._shown = line

"""What the two line-based archive formats, ARFF and .ts, share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ldsq.arrays import FloatArray
from ldsq.data.cells import Notation
from ldsq.data.wording import quoted
from ldsq.errors import DataError


@dataclass(frozen=True)
class Line:
    path: str
    number: int
    text: str

    def fault(self, message: str, hint: str | None = None) -> DataError:
        return DataError(message, hint, path=self.path, line=self.number)

    def values(self, cells: Sequence[str], notation: Notation, channel: int = 0) -> FloatArray:
        """The numbers of one channel. `channel` counts from 1, and is 0 where there is only one."""

        def locate(index: int, problem: str, hint: str | None) -> DataError:
            place = f"step {index + 1}" + (f" of channel {channel}" if channel else "")
            return self.fault(f"{quoted(cells[index].strip())} at {place} {problem}", hint)

        return notation.read(cells, locate)


def sections(text: str, path: str) -> tuple[list[Line], list[Line]]:
    """The lines before and after @data, without comments and empty lines."""
    lines = _content(text, path)
    header: list[Line] = []
    for line in lines:
        if line.text.split()[0].lower() == "@data":
            records = list(lines)
            if not records:
                raise line.fault("there are no trajectories after @data")
            return header, records
        if not line.text.startswith("@"):
            hint = "the values come after a line that reads @data"
            raise line.fault(
                f"expected a header line starting with @, not {quoted(line.text)}", hint
            )
        header.append(line)
    raise DataError("the file has no @data line", path=path)


def _content(text: str, path: str) -> Iterator[Line]:
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line and line[0] not in "#%":
            yield Line(path, number, line)

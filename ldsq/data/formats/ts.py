"""The .ts format of aeon and sktime: a line a trajectory, with colons between channels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ldsq.arrays import FloatArray
from ldsq.data.assembly import assemble, label_text, padded
from ldsq.data.cells import Notation
from ldsq.data.formats.lines import Line, sections
from ldsq.data.options import Reading
from ldsq.data.selection import keep_channels
from ldsq.data.trajectories import Trajectories
from ldsq.data.wording import counted, listed, quoted

# Time stamps hold colons of their own, inside brackets.
_STAMPED_FIELD = re.compile(r"(?:\([^()]*\)|[^:])*")


@dataclass(frozen=True)
class _Header:
    stamped: bool
    labelled: bool
    has_target: bool
    says_if_labelled: bool
    classes: frozenset[str]
    width: int | None
    length: int | None


def read_ts(text: str, path: str, options: Reading) -> Trajectories:
    declarations, lines = sections(text, path)
    header = _header(declarations)
    ending = lines[0].text.rpartition(":")
    if (
        not header.says_if_labelled
        and ending[1]
        and not set(",)") & set(ending[2])
        and not header.width
    ):
        hint = "add a line @classLabel true, or @classLabel false"
        raise lines[0].fault(f"cannot tell whether {quoted(ending[2])} is a label or a value", hint)
    if header.stamped:
        options.allow("a .ts file", ["encoding", "day_first", "step", "align"])
    else:
        options.allow("a .ts file without time stamps", ["encoding"])
    records = [_fields(line, header) for line in lines]
    labels = None
    if header.labelled or header.has_target:
        labels = [_label(line, r.pop(), header) for line, r in zip(lines, records, strict=True)]
    _check_widths(lines, records, header)
    notes = ["Read .ts: a line is a trajectory" + (", with its label." if header.labelled else ".")]
    if header.has_target:
        notes.append("The numeric target is not a class, and is left out.")
    if header.stamped:
        from ldsq.data.formats.stamped import stamped_values

        values = stamped_values(lines, records, options, notes)
    else:
        notation = Notation.of(options)
        pairs = zip(lines, records, strict=True)
        values = padded([_channels(*pair, header, notation) for pair in pairs], path)
    data = assemble(
        values,
        labels=labels if header.labelled else None,
        notes=notes,
        path=path,
        line_of=lambda i: lines[i].number,
    )
    return keep_channels(data, options.channels)


def _header(lines: Sequence[Line]) -> _Header:
    tags = {line.text.split()[0][1:].lower(): line for line in lines}

    def words(tag: str) -> list[str]:
        return tags[tag].text.lower().split()[1:] if tag in tags else []

    def flag(tag: str) -> bool:
        if tag in tags and words(tag)[:1] not in (["true"], ["false"]):
            raise tags[tag].fault(f"{tags[tag].text.split()[0]} must be true or false")
        return words(tag)[:1] == ["true"]

    def size(tag: str) -> int | None:
        word = "".join(words(tag))
        return int(word) if re.fullmatch("[1-9][0-9]{0,11}", word) else None

    return _Header(
        stamped=flag("timestamps"),
        labelled=flag("classlabel"),
        has_target=flag("targetlabel") and not flag("classlabel"),
        says_if_labelled="classlabel" in tags or "targetlabel" in tags,
        classes=frozenset(map(label_text, words("classlabel")[1:])),
        width=1 if flag("univariate") else size("dimensions") or size("dimension"),
        length=size("serieslength") if flag("equallength") else None,
    )


def _fields(line: Line, header: _Header) -> list[str]:
    if not header.stamped:
        fields = line.text.split(":")
    else:
        fields, position = [], 0
        while position <= len(line.text):
            match = _STAMPED_FIELD.match(line.text, position)
            assert match
            fields.append(match[0])
            position = match.end() + 1
    if len(fields) < 2 and (header.labelled or header.has_target):
        raise line.fault("the line does not end in a colon and a label, as the header says it does")
    return fields


def _label(line: Line, field: str, header: _Header) -> str | None:
    label = field.strip()
    if label in ("", "?") or header.has_target:
        return None
    if "," in label and not header.classes:
        raise line.fault(f"expected a label after the last colon, not {quoted(label)}")
    if header.classes and not header.classes.issuperset(map(label_text, label.lower().split())):
        hint = f"@classLabel lists {listed(sorted(header.classes))}"
        raise line.fault(f"the label {quoted(label)} is not declared", hint)
    return label


def _check_widths(lines: Sequence[Line], records: Sequence[list[str]], header: _Header) -> None:
    width = header.width or len(records[0])
    authority = "the header says" if header.width else f"line {lines[0].number} has"
    for line, fields in zip(lines, records, strict=True):
        if len(fields) != width:
            raise line.fault(f"found {counted(len(fields), 'channel')}, but {authority} {width}")


def _channels(
    line: Line, fields: Sequence[str], header: _Header, notation: Notation
) -> list[FloatArray]:
    channels = []
    for number, field in enumerate(fields, 1):
        values = line.values(field.split(","), notation, number if len(fields) > 1 else 0)
        if header.length and len(values) != header.length and field.strip() not in ("", "?"):
            raise line.fault(
                f"found {counted(len(values), 'value')}, but @seriesLength is {header.length}",
                "for trajectories of unequal length, write @equalLength false",
            )
        channels.append(values)
    return channels

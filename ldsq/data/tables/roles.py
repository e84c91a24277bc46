"""Which columns of a table hold ids, times, labels and the names of channels."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ldsq.data.cells import Notation
from ldsq.data.options import Reading
from ldsq.data.tables import names
from ldsq.data.tables.evidence import mostly_repeats
from ldsq.data.tables.table import Column, Table
from ldsq.data.tables.values import holds_numbers
from ldsq.data.wording import counted, listed, quoted, suggestion

ROLES = ("id", "time", "label", "variable")


@dataclass
class Roles:
    """The columns that have a role so far. An empty list means that none has it."""

    table: Table
    options: Reading
    taken: dict[str, list[Column]] = field(default_factory=dict)
    channels: list[Column] = field(default_factory=list)
    """Columns that the option `channels` names, which can have no other role."""

    def __getitem__(self, role: str) -> list[Column]:
        return self.taken.get(role, [])

    def free(self) -> list[Column]:
        used = {column for columns in self.taken.values() for column in columns}
        return [column for column in self.table.columns if column not in used]

    def offer(self, role: str, candidates: Sequence[Column]) -> None:
        """Give an open role to the first candidate."""
        candidates = [column for column in candidates if column not in self.channels]
        if candidates and role not in self.taken:
            self.taken[role] = candidates[:1]

    def named(self, role: str) -> list[Column]:
        """The free columns whose names suggest `role`, the likeliest first."""
        found = [(names.role_of(column.name), column) for column in self.free() if column.name]
        ranked = [(match[1], column) for match, column in found if match and match[0] == role]
        return [column for _, column in sorted(ranked, key=lambda pair: pair[0])]

    def refuse_time_options(self, needed: str) -> None:
        """Refuse options that space the steps, for a table that has no times."""
        for name in ("step", "align", "day_first"):
            if getattr(self.options, name) not in (None, "row", "first"):
                raise self.table.fault(f"`{name}` needs {needed}", option=name)

    def can_be_key(self, column: Column) -> bool:
        """A column named "sensor" or "series" that holds fractions is a measurement."""
        if names.key(column.name) == "id" or not self.is_numeric(column):
            return True
        whole = all(re.fullmatch(r"[^.,]*([.,]0*)?", cell) for cell in column.sample)
        return whole or (names.is_bookkeeping(column.name) and mostly_repeats(column))

    def is_numeric(self, column: Column) -> bool:
        return column in self._numeric

    @cached_property
    def _numeric(self) -> set[Column]:
        notation = Notation.of(self.options)
        return {column for column in self.table.columns if holds_numbers(column, notation)}


def find_column(table: Table, choice: str | int, option: str) -> Column:
    tests: tuple[Callable[[Column], bool], ...] = (
        lambda column: choice in (column.number, column.name),
        lambda column: column.name.casefold() == str(choice).strip().casefold(),
        lambda column: names.key(column.name) == (names.key(str(choice)) or None),
    )
    for test in tests:
        matches = list(filter(test, table.columns))
        if len(matches) == 1:
            return matches[0]
        if matches:
            message = f"{len(matches)} columns are named {quoted(choice)}"
            hint = f"choose one by its number: {listed(column.number for column in matches)}"
            raise table.fault(message, hint, option=option)
    hint = f"the table has {counted(len(table.columns), 'column')}; give a number from 1"
    if table.has_names and isinstance(choice, str):
        hint = suggestion(choice, (column.name for column in table.columns), "columns")
    shown = quoted(choice) if isinstance(choice, str) else choice
    raise table.fault(f"there is no column {shown}", hint, option=option)


def stated_roles(table: Table, options: Reading) -> Roles:
    roles = Roles(table, options)
    for role in ROLES:
        choice = getattr(options, role)
        if choice is None:
            continue
        choices = choice if isinstance(choice, list) else [choice] if choice else []
        columns = [find_column(table, each, role) for each in choices]
        if twice := [column for column in columns if column not in roles.free()]:
            raise table.fault(f"column {twice[0]} is given two roles", option=role)
        roles.taken[role] = columns
    roles.channels = [column for column in table.columns if column.name in (options.channels or ())]
    return roles

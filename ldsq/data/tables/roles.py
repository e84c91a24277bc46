"""Deciding a table's layout, and which columns hold ids, times and labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ldsq.arrays import FloatArray
from ldsq.data.cells import Notation
from ldsq.data.options import Reading
from ldsq.data.tables import names
from ldsq.data.tables.stamps import clock_seconds
from ldsq.data.tables.step_columns import named_steps
from ldsq.data.tables.table import Column, Table
from ldsq.data.tables.values import holds_numbers, holds_stamps, rough_numbers
from ldsq.data.wording import counted, listed, quoted, suggestion
from ldsq.errors import DataError

ROLES = ("id", "time", "label", "variable")
_ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\b", re.IGNORECASE)
_DATE_PARTS = ("year", "month", "day")
_LAYOUTS = (
    '`layout = "wide"` if a row is a trajectory, "columns" if a column is one, '
    'or "long" if a row is one step of one trajectory'
)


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

    def is_numeric(self, column: Column) -> bool:
        return holds_numbers(column, Notation.of(self.options))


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


def find_roles(table: Table, options: Reading, one_of_many: bool) -> tuple[str, Roles]:
    """The layout and roles. `one_of_many` says that other files hold more trajectories."""
    roles = _stated_roles(table, options)
    layout = options.layout or ("long" if roles["time"] and roles["id"] else None)
    if layout == "wide" and roles["time"]:
        raise table.fault("a wide table has no column of times", option="time")
    roles.offer("label", roles.named("label"))
    if layout == "columns":
        _offer_time(roles)
        roles.offer("time", [c for c in roles.free()[:1] if _is_index(c, table)])
        return layout, roles
    roles.offer("id", [column for column in roles.named("id") if _can_be_id(column, roles)])
    if layout != "wide":
        _offer_time(roles)
        _offer_by_content(roles)
    layout = layout or _find_layout(roles, one_of_many)
    if layout == "wide":
        roles.taken.pop("time", None)
        _complete_wide(roles)
    elif layout == "long":
        _complete_long(roles)
    return layout, roles


def _stated_roles(table: Table, options: Reading) -> Roles:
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


def _offer_time(roles: Roles) -> None:
    if "time" in roles.taken:
        return
    roles.offer("time", [*roles.named("time"), *filter(holds_stamps, roles.free())])
    if not roles["time"]:
        return
    # A date and a clock time often stand in two columns, and so do a year and a month.
    both = [column for column in (*roles["time"], *roles.free()) if holds_stamps(column)]
    clocks = [column for column in both if clock_seconds(column.sample[0]) is not None]
    dates = [column for column in both if ":" not in column.sample[0]]
    parts = {names.key(c.name): c for c in (*roles["time"], *roles.named("time"))}
    if len(clocks) == len(dates) == 1 and roles["time"][0] in both:
        roles.taken["time"] = dates + clocks
    elif {"year", "month"} <= set(parts) <= set(_DATE_PARTS):
        roles.taken["time"] = [parts[part] for part in _DATE_PARTS if part in parts]


def _offer_by_content(roles: Roles) -> None:
    """Find the ids and times of a long table whose names say nothing."""
    leading = [column for column in roles.free()[:4] if not _is_index(column, roles.table)]
    if roles["time"] and not roles["id"]:
        if _repeats(roles["time"]):
            keys = [column for column in roles.free() if not roles.is_numeric(column)]
            keys += [column for column in leading if _is_whole(rough_numbers(column))]
            roles.offer("id", [key for key in keys if _repeats([key]) and len(roles.free()) > 1])
        return
    if roles["time"] or "time" in roles.taken:
        return
    for key in roles["id"][:1] or ([] if "id" in roles.taken else leading[:2]):
        others = [column for column in leading if column is not key]
        if len(others) > 1 and _can_be_id(key, roles) and _mostly_repeats(key):
            roles.offer("time", [column for column in others[:-1] if _counts_within(column, key)])
            if roles["time"]:
                roles.offer("id", [key])
                return


def _find_layout(roles: Roles, one_of_many: bool) -> str:
    table, free = roles.table, roles.free()
    numeric = [column for column in free if roles.is_numeric(column)]
    steps = named_steps(numeric)
    names_steps = steps is not None and steps.certain
    if roles["id"]:
        if len(roles["id"]) > 1 or _mostly_repeats(roles["id"][0]):
            return "wide" if not roles["time"] and steps and steps.timed else "long"
        return "long" if roles["time"] and (len(numeric) < 2 or not steps) else "wide"
    if roles["time"]:
        if steps and steps.timed and any(steps.channels) and roles.options.time is None:
            return "wide"
        lone = one_of_many or len(numeric) < 2 or roles["label"] or roles.options.channels
        return "long" if lone or _repeats(roles["time"]) else "columns"
    if not table.has_names:
        return _headerless_layout(roles, one_of_many)
    if len(numeric) < 2 or roles.options.channels or (one_of_many and not (steps and steps.timed)):
        texts = [column for column in free if column not in numeric]
        roles.offer("id", [column for column in texts if not one_of_many and _repeats([column])])
        return "long"
    if names_steps or (steps and roles["label"]):
        return "wide"
    if not roles.is_numeric(free[0]) and not _repeats(free[:1]):
        return "wide"
    raise table.fault(
        "cannot tell the layout: no column is named like an id or a time",
        f"name them with `id` and `time`, or set {_LAYOUTS}",
        option="layout",
    )


def _headerless_layout(roles: Roles, one_of_many: bool) -> str:
    table, first = roles.table, roles.table.columns[0]
    if roles["label"] or _has_archive_name(table):
        return "wide"
    if len(table.columns) == 1:
        return "long"
    if not roles.is_numeric(first):
        if len(table.columns) < 5 and _mostly_repeats(first):
            message = "cannot tell whether the first column holds ids or labels"
            hint = "set `id = 1` if a row is a step, or `label = 1` if a row is a trajectory"
            raise table.fault(message, hint, option="layout")
        return "wide"
    if one_of_many and table.count >= len(table.columns):
        if _is_even(rough_numbers(first)):
            roles.offer("time", [first])
        if roles["time"] or len(table.columns) < 5 or not _looks_like_classes(first):
            return "long"
    if len(table.columns) < 4 and table.count > 4 * len(table.columns):
        message = f"cannot tell the layout of {len(table.columns)} columns without names"
        raise table.fault(message, f"set {_LAYOUTS}", option="layout")
    return "wide"


def _complete_long(roles: Roles) -> None:
    numeric = [column for column in roles.free() if roles.is_numeric(column)]
    for column in roles.named("variable"):
        if len([other for other in numeric if other is not column]) == 1:
            roles.offer("variable", [column] if _can_be_id(column, roles) else [])
    if not roles["id"]:
        roles.offer("time", [c for c in roles.free()[:-1][:1] if _is_index(c, roles.table)])


def _complete_wide(roles: Roles) -> None:
    table = roles.table
    if roles["id"] and _repeats(roles["id"]):
        roles.offer("variable", roles.named("variable"))
    texts = [column for column in roles.free() if not roles.is_numeric(column)]
    roles.offer("id", [column for column in texts if not _mostly_repeats(column)][:1])
    roles.offer("id", [c for c in roles.free()[:1] if _is_index(c, table)])
    if table.has_names:
        return
    free = roles.free()
    roles.offer("label", [c for c in free[:1] + free[-1:] if not roles.is_numeric(c)])
    if "label" in roles.taken or len(free) < 2:
        return
    first, last = free[0], free[-1]
    archive_format = Path(table.path or "").suffix.lower() in (".tsv", ".txt")
    if not roles["id"] and (
        _has_archive_name(table) or (archive_format and _looks_like_classes(first))
    ):
        roles.offer("label", [first])
        return
    for column in (first, last):
        if _stands_out(column, free[len(free) // 2]) and not (
            roles["id"] and not _repeats([column])
        ):
            raise _label_or_value(table, column)


def _label_or_value(table: Table, column: Column) -> DataError:
    return table.fault(
        f"column {column} holds whole numbers ({listed(column.coded.texts, 4)}), and no header "
        "says whether they are labels, ids or values",
        f"set `label = {column.number}`, `id = {column.number}`, or `label = false` for values",
        row=0,
        column=column,
        option="label",
    )


def _has_archive_name(table: Table) -> bool:
    named = _ARCHIVE_NAME.search(Path(table.path or "").name)
    return bool(named) and _is_whole(rough_numbers(table.columns[0]))


def _can_be_id(column: Column, roles: Roles) -> bool:
    """A column named "sensor" or "series" that holds fractions is a measurement."""
    if names.key(column.name) == "id" or not roles.is_numeric(column):
        return True
    return all(re.fullmatch(r"[^.,]*([.,]0*)?", cell) for cell in column.sample)


def _is_index(column: Column, table: Table) -> bool:
    """Whether this is the column of row names that pandas and R write."""
    if column is not table.columns[0] or not table.has_names:
        return False
    return names.is_row_number(column.name) and (
        not column.name or _is_whole(rough_numbers(column))
    )


def _repeats(columns: Sequence[Column]) -> bool:
    coded = columns[0].coded
    for column in columns[1:]:
        coded = coded.joined(column.coded, "\0")
    return len(coded.texts) < len(coded.codes)


def _mostly_repeats(column: Column) -> bool:
    return 3 * len(column.coded.texts) <= 2 * len(column.coded.codes)


def _is_whole(values: FloatArray) -> bool:
    known = values[~np.isnan(values)]
    return 2 * len(known) > len(values) and bool((known == np.rint(known)).all())


def _is_even(values: FloatArray) -> bool:
    """Whether the values rise, mostly by equal amounts."""
    changes = np.diff(values)
    if len(changes) < 2 or not changes.min() > 0:
        return False
    return bool(np.mean(changes < 1.05 * changes.min()) >= 0.75)


def _counts_within(column: Column, key: Column) -> bool:
    """Whether `column` counts steps within the first few trajectories of `key`."""
    values, owners = rough_numbers(column), key.coded.codes
    count = min(len(key.coded.texts), 5)
    return all(_is_even(np.unique(values[owners == owner])) for owner in range(count)) and (
        len(np.unique(values[owners == 0])) > 0.9 * np.count_nonzero(owners == 0)
    )


def _looks_like_classes(column: Column) -> bool:
    return _is_whole(rough_numbers(column)) and _mostly_repeats(column)


def _stands_out(column: Column, ordinary: Column) -> bool:
    """Whether whole numbers in `column` differ in kind from the values of an ordinary one."""
    values, others = rough_numbers(column), rough_numbers(ordinary)
    if not _is_whole(values) or (len(values) > 1 and np.ptp(values) == 0):
        return False
    if (np.abs(others - np.rint(others)) > 0).any():
        return True
    return _is_even(values) or 2 * len(column.coded.texts) <= len(ordinary.coded.texts)

"""From a table to trajectories, by its layout."""

from __future__ import annotations

from ldsq.data.options import Reading
from ldsq.data.tables.guessing import find_roles
from ldsq.data.tables.long import read_columns, read_long
from ldsq.data.tables.roles import ROLES
from ldsq.data.tables.table import Table
from ldsq.data.tables.wide import read_wide
from ldsq.data.trajectories import Trajectories

TABLE_OPTIONS = ("layout", *ROLES, "decimal", "day_first", "step", "align")


def read_table(table: Table, options: Reading, one_of_many: bool = False) -> Trajectories:
    layout, roles = find_roles(table, options, one_of_many)
    return {"long": read_long, "wide": read_wide, "columns": read_columns}[layout](roles)

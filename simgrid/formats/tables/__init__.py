"""The one reader of tables: profiles, session logs and grid tables all come through it."""

from simgrid.formats.tables.cells import TableOptions
from simgrid.formats.tables.table import DataTable, read_table

__all__ = ["DataTable", "TableOptions", "read_table"]

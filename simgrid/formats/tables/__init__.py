"""The one reader of tables: profiles, session logs and grid tables all come through it."""

from simgrid.formats.tables.cells import TableOptions
from simgrid.formats.tables.table import DataTable, frame_hash, read_table, table_from_frame

__all__ = ["DataTable", "TableOptions", "frame_hash", "read_table", "table_from_frame"]

"""Read users' tables as they were saved, and refuse what could be read in two ways."""

from abm.tables.reader import read_table
from abm.tables.table import Table

__all__ = ["Table", "read_table"]

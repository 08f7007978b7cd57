"""Results in HDF5, samples in CSV, and tables of input data."""

from batjax.io._files import bat_read, bat_write
from batjax.io._table import read_table

__all__ = ["bat_read", "bat_write", "read_table"]

"""Reading users' files. Each format becomes named columns, and these become a dataset."""

from lqoid.io._read import read_data, read_inputs

__all__ = ["read_data", "read_inputs"]

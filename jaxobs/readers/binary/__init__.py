"""Binary files: arrays (`arrays.py`), MAT and HDF5 (`hierarchies.py`), xlsx (`workbooks.py`).

A reader hands what its library finds to one of three builders of a `Table`:
`columns.column_table` for plain columns, as for WAV; `variables.array_table` for named arrays with
units or clocks, as for TDMS; or `variables.tree_table` for nested dicts, as for MAT. It checks
sizes with `limits.py` before it loads, and leaves no file open, since Windows locks an open file.
"""

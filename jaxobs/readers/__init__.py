"""Logs and plants from other people's files: `read_log.py` and `plants.py`.

`formats.py` tells a file's format, and that format's reader, in `text/` or `binary/`, returns a
`Table` (`table.py`). From there all formats share one path: `selection.py` finds each signal's
column and clock, `times.py` turns a clock into seconds, and `samples.py` orders and merges the
samples. The other files here serve several readers.

To add a format, write a function from a path and `Options` to a `Table`, and enter it in
`formats.py`. The docstrings of `text/` and `binary/` say what to build it from.
"""

"""Text files: delimited tables, and captures of a serial port.

`files.py` decodes the lines, and `delimiters.py` or `captures.py` splits them into rows of cells.
`rows.py` makes a `Table` of those, with `layout.py` for the header and for rows that hold no
sample, and `bulk.py` for speed. A new kind of text needs only its own way to split lines
into rows, which `files.text_table` chooses.
"""

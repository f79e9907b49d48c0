"""Find how a table is laid out, and get its rows of numbers.

For text, start with `detection.py`, which works out a `Layout` from the first lines, with the help
of `headers.py`, `decimal_commas.py` and `notes.py`. `body.py` then parses the rows by that layout.
Both split lines with `fields.py`. Columns that are arrays already are held by `column_table.py`.
Either way the numbers come out as the `Rows` of `rows.py`.
"""

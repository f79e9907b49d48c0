"""What all results share: their base class, their status, and the tables that show them.

Start at `result.py`. `display.py` prints a table, `csv_tables.py` makes those that are exported,
and `inputs.py` remembers the files from which a result's data were read.
"""

"""Understanding how a table is laid out: its separators, header, notes and rows."""

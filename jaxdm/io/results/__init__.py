"""Saving, loading and exporting results.

Start reading at `storage.py`, which keeps a whole result in a .npz file that any later release can
load. `encoding.py` turns a result into that file's JSON and arrays, and back. `export.py` writes
CSV and JSON for other programs, which jaxdm does not read again.
"""

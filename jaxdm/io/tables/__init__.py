"""Read users' tables, in whatever format, layout and units they come.

Start with `readers.py`, which holds most of the public functions, such as `read_events`. Each of
them works in two steps.

First, `table.py` opens the input as a `Table`: named columns that can be read as numbers or as
text, and notes, which are the titles and comments around them. It uses `formats/` to get at the
text or the arrays in a CSV, HDF5, ROOT or other file. It uses `layout/` to find the separator, the
header and the rows in text. No number has a unit yet.

Second, a module of `meaning/` picks the columns that it needs by their names, converts them to
jaxdm's units and checks their values. The unit in a name is parsed by `jaxdm.quantities`.

One rule holds throughout: what a file says about its numbers is either applied or refused. An
ambiguous file raises an `InputError` that says how to settle the doubt.
"""

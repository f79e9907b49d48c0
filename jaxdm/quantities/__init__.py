"""Numbers with a meaning: their units, names and allowed values.

`checks.py` tests the arguments that a user passes. `parameter.py` describes a model's parameter,
and `labels.py` names each number of one that is an array.

The other files read the unit in a column's name, such as "rate [1/(t yr keV)]"; start with
`headings.py`. It takes the name's words from `spelling.py` and their units from `unit_grammar.py`.
`energy_names.py` adds the rules for a column of energies, and `named_arrays.py` applies all this
to a pandas column that is passed where numbers are expected.
"""

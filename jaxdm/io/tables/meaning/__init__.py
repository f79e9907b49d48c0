"""Give a table's columns a meaning: find them by their names, and convert them to jaxdm's units.

There is a module for each thing that a table can be; start with `measured.py`:

    measured.py            events; it passes bins to histograms.py or amplitudes.py
    dates.py               the dates of events, and a detector's live periods
    curves.py              a detector's curve against energy, or a halo's against speed
    particles.py           the velocities of a simulation's particles
    responses.py           a response matrix, and the counts in its bins
    published_limits.py    another experiment's exclusion limit

The other modules serve these. `column_names.py` finds columns, `conversion.py` and `curve_units.py`
give the factors between units, and `quenching.py` turns keVee into keV of nuclear recoil.
"""

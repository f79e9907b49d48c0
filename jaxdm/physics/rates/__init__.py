"""Event rates: the product of a halo, an interaction and a detector.

Read these in order. `spectrum.py` has the public functions, such as `recoil_rate` and
`expected_spectrum`. `recoils.py` has the formula for the spectrum in true recoil energy. `table.py`
passes that through a detector's response, which `detectors/response.py` describes. `seasonal.py`
adds the dependence on the date, and `zoom.py` chooses the true energies for a known signal.
"""

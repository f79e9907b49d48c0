"""The kinds of data that a detector records, their terms in ln L, and how to simulate them.

Start at `observation.py`, which says what every kind of data can do. The kinds are in `events.py`,
`histogram.py`, `counts.py` and `amplitudes.py`, and their likelihoods are in `terms.py`.
`simulate.py` draws an experiment, with the tables of `sampler.py`.
"""

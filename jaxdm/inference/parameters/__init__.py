"""What a fit varies: its parameters, their priors, and the unit cube in which it searches.

A fit maps the range of each free number onto [0, 1], so that the free parameters together form a
unit cube. Start with `space.py`, whose `ParameterSpace` is that map. `priors.py` has the priors
that a user gives, and `axes.py` turns one prior into axes of the cube. `models.py` reads the
parameters from the signature of a user's model, and `setup.py` joins all this into a space.
"""

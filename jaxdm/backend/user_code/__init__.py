"""Making users' functions and classes known by what they compute, and not by their identity.

Start with `formulas.py`, which traces a user's function before it reaches a compiled program.
`subclasses.py` does that for the methods of a user's halo or interaction, and `jaxprs.py` has the
tools that read what JAX traced.
"""

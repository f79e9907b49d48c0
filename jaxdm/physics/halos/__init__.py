"""Halos: distributions of WIMP speeds in the laboratory, and the Earth's motion through them.

A rate depends on the halo only through two integrals of the speed distribution f1, called eta and
h. Start at `halo.py`, which has the base class, and `integrals.py`, which computes the two. The
built-in halos are grouped by how they are given:

    as speeds in the laboratory     maxwellians.py, with its formulas in gaussians.py;
                                    tabulated.py, chebyshev.py and mixture.py
    as speeds in the Galaxy         galactic.py, with its integrals in shells.py
    as velocities in the Galaxy     velocities.py, anisotropic.py, with their integrals in boost.py
    as simulated particles          particles.py

`checks.py` and `stand_ins.py` deal with the subclasses that users write.
"""

"""Target materials, and what is known of their nuclei.

Start at `targets.py`, which has `Nucleus` and `Target`. `form_factors.py` has the spin-independent
form factor. `structure.py` reads the tables in `tables/` for all other interactions.
"""

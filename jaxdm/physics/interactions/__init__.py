"""How a WIMP scatters on a nucleus.

An interaction gives the two weights that multiply the halo's integrals eta and h in the rate.
Start at `interaction.py`, which has the base class and that formula. `kinematics.py` relates the
WIMP's speed to the recoil energy, and the other files hold the built-in interactions.
"""

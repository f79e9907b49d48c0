"""Eta and the WIMP mass with no halo model: eta is a sum of steps, and rates are linear in it."""

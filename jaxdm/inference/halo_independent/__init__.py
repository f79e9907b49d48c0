"""Eta and the WIMP mass with no halo model: any eta is a sum of steps, which rates are linear in."""

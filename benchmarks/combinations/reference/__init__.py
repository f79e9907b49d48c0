"""Rates and likelihoods by quadrature in float64, with no code from jaxdm.

Units are keV, GeV, km/s, cm^2 and kg day, and dates are days since J2000.0. A `refinement` of 2
doubles the nodes of every integral and table.
"""

"""The physics of direct detection: from a halo of WIMPs to the spectrum that a detector records.

`halos/` has the distributions of the WIMPs' speeds, `nuclei/` the targets and their form factors,
`interactions/` the ways in which a WIMP scatters, `detectors/` what an apparatus makes of a recoil,
and `time/` the dates and seasons. `rates/` multiplies them all together. Start reading at
`rates/spectrum.py`.

Energies are in keV, masses in GeV, speeds in km/s, cross sections in cm^2 and exposures in kg day.
"""

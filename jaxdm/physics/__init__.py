"""Nuclei, halos, detectors and the spectra that they give."""

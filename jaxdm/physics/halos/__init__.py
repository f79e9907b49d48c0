"""Distributions of WIMP speeds, and the Earth's motion."""

"""Targets and their form factors."""

"""Giving a table's columns a meaning: events, a curve, a histogram, in jaxdm's units."""

"""Dates, and what repeats every year."""

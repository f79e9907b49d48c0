"""Dates, and rates that repeat every year.

Inside jaxdm a date is a number of days since J2000.0. `dates.py` converts what users give, with
`date_text.py` for text. `seasons.py` interpolates a rate through the year, and averages it over a
detector's live periods.
"""

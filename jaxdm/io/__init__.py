"""Files in and out.

`tables/` reads users' tables of events, curves and halos. `analyses/` reads the description of an
analysis, from a TOML file or from the text of flags. `results/` saves, loads and exports results.
"""

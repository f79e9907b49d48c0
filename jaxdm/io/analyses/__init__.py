"""Analyses as TOML files and the command line's flags describe them.

An analysis is some data sets with their detectors, and settings that say what to fit and how. Both
a file and the flags come here as plain dictionaries, and leave as an `Analysis` that can be run.
Start reading at `analysis_file.py`. The other files are:

    data_sections, binned, curve_text: from a [[data]] section to a detector and its data
    settings, methods: the settings, and what they mean to each method of analysis
    catalog, interactions, python_files: halos and interactions by name, and from a user's code
    prior_text: priors such as "160..300"
    keys: the check of a TOML table's keys and types
"""

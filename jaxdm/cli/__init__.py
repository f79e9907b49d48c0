"""The `jaxdm` command line, which turns flags into calls of the library and prints the results.

Start reading at `main.py`, which declares every command. The other files are:

    flags, flag_groups: the flags that commands share, and how Typer is shown them
    values, data_flags: from the text of flags to settings and detectors
    measurements, simulations, exclusion, about: the work of the commands
    report, output_files, priors_note: what is printed and written
    running, cache, endings, streams: what surrounds every command
    cluster, links: one command that runs on several machines

So that `jaxdm --help` answers at once, nothing that `main.py` imports at its top may import JAX.
"""

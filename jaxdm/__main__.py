"""Lets `python -m jaxdm` run the command line, just as the command `jaxdm` does."""

from jaxdm.cli.main import main

if __name__ == "__main__":
    main()

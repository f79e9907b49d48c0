"""`python -m jaxdm`, the same as the command `jaxdm`."""

from jaxdm.cli.main import main

if __name__ == "__main__":
    main()

"""How a WIMP scatters on a nucleus."""

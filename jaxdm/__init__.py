"""Dark-matter speed distributions and WIMP masses from recoil energies."""

__version__ = "0.1.0"

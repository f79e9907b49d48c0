"""What the readers' tests share."""

from jaxdm import read_events


def read_energies(path, **options):
    return read_events(path, **options).energy

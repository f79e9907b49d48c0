"""Dark-matter speed distributions and WIMP masses from recoil energies.

The public names are those in `__init__.pyi`; every module but `plots` is private. They are
imported on first use, so that `jaxdm --help` does not wait for JAX.

To read the source, start with `physics/`, which gives the rate of recoils in a detector. `events/`
holds the data, `estimators/` and `inference/` fit them, `limits/` sets upper limits, and `studies/`
simulates many experiments. `io/` reads and writes files, and `cli/` is the command line.
"""

import lazy_loader

_import_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Import a public name, or find the version, when it is asked for."""
    if name == "__version__":  # finding it may run git, which an import should not
        from jaxdm.version import version

        return version()
    return _import_public_name(name)

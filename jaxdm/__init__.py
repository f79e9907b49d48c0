"""Dark-matter speed distributions and WIMP masses from recoil energies.

The public names are those in `__init__.pyi`; every module but `plots` is private. They are
imported on first use, so that `jaxdm --help` does not wait for JAX.
"""

import lazy_loader

_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":  # finding it may run git, which an import should not
        from jaxdm.version import version

        return version()
    return _public_name(name)

"""Dark-matter speed distributions and WIMP masses from recoil energies.

The public names are those in `__init__.pyi`; every module but `plots` is private. They are
imported on first use, so that `jaxdm --help` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

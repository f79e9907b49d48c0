"""The machinery that has no physics in it: compiling, devices, threads, numerics and safe writing.

Start with `compiling.py`, whose `compiled` is jaxdm's `jax.jit`. `devices.py` runs one function
over many inputs in batches that fit the device, `numerics.py` has the small numerical tools, and
`user_code/` prepares users' own functions and classes for compiling.
"""

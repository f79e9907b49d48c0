"""Checking a fit's tables where its answer lies, and refining them if they are too coarse.

A table is a detector's response, integrated over a finite number of cells of recoil energy, so it
is never exact. After a search, ln L is therefore computed again with finer tables, at some points
around the peak. Start with `refinement.py`, which makes that comparison and decides what to try
next. `region.py` chooses the points, and `rounding.py` tells float32's noise from a real change.
`traced_check.py` is the simpler check that runs under `jit` and `vmap`.
"""

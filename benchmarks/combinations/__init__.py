"""A sweep of random combinations of jaxdm's features, each against brute-force quadrature.

| Where | Job |
|---|---|
| `axes/` | A table of choices for each axis. A new feature joins the sweep as a row there |
| `reference/` | The quadrature, in NumPy and float64. It imports nothing from jaxdm |
| `setup.py` | Draws set-up i from the tables |
| `region.py` | Finds points across the reference's 95% region |
| `comparison.py` | Runs jaxdm on one set-up |
| `convergence.py` | Runs the reference with twice its nodes |
| `summary.py` | The parts of `validate.py` |

`python benchmarks/combinations 0 40` prints a line for each of the set-ups 0 to 39.
"""

"""The statistics, which find a limit as a number of signal events, one to a file.

Start at `statistic.py`, the base class, and at `poisson.py`, the simplest. `named.py` lists them
all. `max_gap.py` and `optimum_interval.py` share `intervals.py`, and `profile.py` and `cls.py`
share `likelihood_ratio.py`.
"""

"""The ways in which a study analyses each experiment, each a dataclass of its own options.

`method.py` says what a study asks of a method. The other files have one method each.
"""

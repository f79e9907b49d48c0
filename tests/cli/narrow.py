"""A user's model, as `--model narrow.py:model` finds it."""

import jaxdm


def model(v0):
    return jaxdm.shifted_v0(v0)

"""Measured amplitudes of the yearly modulation."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.events.histogram import Histogram
from jaxdm.tracing import Numbers, finite, positive


class Amplitudes(eqx.Module):
    """Modulation amplitudes with Gaussian `errors`, in events / (kg day keV), for a `DataSet`.

    Each of the `values` is the mean over a bin of the `amplitude` that `modulation` gives.
    `edges` are in keV, as in a `Histogram`.
    """

    edges: Array
    values: Array
    errors: Array

    def __init__(self, edges: Numbers, values: Numbers, errors: Numbers):
        self.values = finite(values, "an amplitude")
        self.errors = positive(errors, "an amplitude's error")
        if np.ndim(self.values) != 1 or np.shape(self.errors) != np.shape(self.values):
            raise InputError("amplitudes are a list of numbers, with an error for each")
        self.edges = Histogram(edges, self.errors).edges

import jax
import numpy as np
import pytest


@pytest.mark.slow
def test_float32_and_float64_fits_agree(study, float64):
    double = study.run(2000)
    jax.config.update("jax_enable_x64", False)
    single = study.run(2000)
    assert (single.setup["precision"], double.setup["precision"]) == ("float32", "float64")
    difference = np.abs(single.fits["v0"] - double.fits["v0"]) / double.parameters["v0"].sigma
    assert np.mean(difference < 0.05) >= 0.999

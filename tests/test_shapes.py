"""The check of annotated shapes, which every other test relies on, can fail."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
import shapes
from jax import Array
from jaxtyping import Float

from jaxdm.backend import numerics


def test_an_axis_has_one_length_throughout_a_call():
    @shapes.checked_function
    def first_two(x: Float[Array, "n"]) -> tuple[Float[Array, "n"], int] | None:  # noqa: F821
        return x[:2], 2

    assert first_two(jnp.ones(2))[1] == 2
    with pytest.raises(AssertionError, match="return is tuple"):
        first_two(jnp.ones(3))
    with pytest.raises(AssertionError, match="x is ndarray"):
        first_two(np.ones(2))


@pytest.mark.skipif(os.environ.get("JAXDM_TESTS_AS_SHIPPED") == "1", reason="the check is off")
def test_the_check_reaches_the_package():
    assert isinstance(numerics.__loader__, shapes.CheckingLoader)

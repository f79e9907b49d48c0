import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxdm.events.threefry import threefry


def test_it_is_the_generator_of_jax():
    key = jax.random.key(20140322, impl="threefry2x32")
    with jax.threefry_partitionable(True):
        expected = jax.random.bits(key, (1000,), np.uint32)
    counters = np.arange(1000, dtype=np.uint32)
    first, second = threefry(jax.random.key_data(key), np.uint32(0), counters)
    assert_array_equal(first ^ second, expected)

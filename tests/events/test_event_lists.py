import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdm
from jaxdm.events.events import as_events, report_outside
from jaxdm.events.lists import accumulate


def test_padding_may_hold_anything():
    events = jaxdm.Events([3, np.nan, 1, -1], [True, False, True, False])
    assert events.count == 2
    assert_array_equal(events.to_numpy(), [3, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, -1],), "zero or positive"),
        (([1, np.nan],), "finite"),
        (([[1, 2]],), "1-D"),
        ((["one"],), "must be a number"),
        (([1, 2], [True]), "differ in length"),
        (([1, 2], None, True), "more events than its capacity"),
    ],
)
def test_bad_events(arguments, words):
    with pytest.raises(jaxdm.InputError, match=words):
        as_events(jaxdm.Events(*arguments))


def test_events_outside_the_range_are_reported():
    with pytest.warns(jaxdm.JaxdmWarning, match="3 of 5 events .* 1 below, 2 above"):
        assert report_outside(jaxdm.Events([0, 1, 10, 11, 12]), 0, 10) == 2


@pytest.mark.parametrize("length", [100, 1_000_001])
def test_sums_over_the_used_events_keep_their_precision(length):
    rng = np.random.default_rng(0)
    energy, mask = rng.uniform(0, 100, length), rng.random(length) < 0.8
    events = jaxdm.Events(np.where(mask, energy, np.nan), mask)

    def sums(energy, used):
        return [jnp.sum(used * 1.0), jnp.sum(used * jnp.sqrt(energy))]

    used = energy[mask & (energy >= 5) & (energy <= 60)]
    totals = jax.jit(lambda events: accumulate(sums, events, 5.0, 60.0))(events)
    assert_allclose(totals, [len(used), np.sqrt(used).sum()], rtol=5e-6)

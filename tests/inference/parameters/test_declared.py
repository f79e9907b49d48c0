"""What a parameter is comes from its owner and its prior, and not from its name."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from independent.knots import Knots
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import CustomPrior, Detector, Flat, Gaussian, InputError, LogFlat, UncertainBackground
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup
from jaxdm.inference.parameters.setup import make_space
from jaxdm.quantities.labels import ByLabel, labelled, shapes_of

HALO = jaxdm.StandardHalo()
COVARIANCE = np.array([[4.0, 1.9, 0.0], [1.9, 1.0, 0.1], [0.0, 0.1, 9.0]]) / 100


class Tilted(jaxdm.Halo):
    tilt: float

    def shape(self, v):
        return v**2 * jnp.exp(-((v / 300) ** 2) + self.tilt * v / 300)


def space_of(model, priors):
    return make_space(model, priors, [], {})


def function_of(name, make):
    """A function whose only argument has this name."""
    return eval(f"lambda {name}: make({name})", {"make": make})


@pytest.mark.parametrize("name", ["c1", "p1", "k2", "background_slope"])
def test_a_gaussian_stops_at_zero_only_where_the_model_does(name):
    def lowest(make):
        return space_of(function_of(name, make), {name: Gaussian(1, 1)}).on_diagonal(0)[name]

    assert lowest(Tilted) == -4
    assert lowest(lambda x: jaxdm.MaoHalo(220, x)) == 0
    assert lowest(lambda x: jaxdm.StandardHalo(220 * x)) == 0.01


@pytest.mark.parametrize("name", ["k", "p", "speed"])
def test_a_gaussian_on_a_built_in_name_stops_at_zero_as_released(name):
    model = function_of(name, Tilted)
    for prior, lowest in [(Gaussian(1, 1), 0), (Gaussian(-1, 1), 0), (Flat(-1, 1), -1)]:
        assert space_of(model, {name: prior}).on_diagonal(0)[name] == lowest


def test_a_model_may_refuse_negative_values_with_any_exception():
    def model(tilt):
        if not isinstance(tilt, jax.core.Tracer) and tilt < 0:
            raise RuntimeError("negative")
        return Tilted(tilt)

    assert space_of(model, {"tilt": Gaussian(1, 1)}).on_diagonal(0)["tilt"] == 0


def test_a_model_that_refuses_only_part_of_the_negative_values_is_not_cut_at_zero():
    with pytest.raises(InputError, match="priors do not suit"):
        space_of(lambda shift: jaxdm.StandardHalo(220 + shift), {"shift": Gaussian(0, 50)})


def test_built_in_names_keep_their_meaning_in_a_users_model():
    space = space_of(lambda v0: Tilted(v0 / 300), {"v0": Gaussian(200, 100)})
    assert (space.on_diagonal(0)["v0"], space.units) == (2, {"v0": "km/s"})


@pytest.mark.parametrize("name", ["tilt", "background_slope", "cross_term", "energy_scale_9"])
def test_a_detectors_argument_may_have_any_name(name):
    detector = function_of(name, lambda x: Detector("Ge76", 5, 50, efficiency=0.5 + x / 10))
    for prior in (Flat(-1, 1), Gaussian(0, 0.2)):
        space = make_fit_setup([detector], HALO, {name: prior}).space
        assert (space.on_diagonal(0)[name], space.units[name]) == (-1, "")
    assert make_fit_setup([detector], HALO, {name: -1}).space.fixed[name] == -1


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        (Flat(-np.ones(3), [1, 2, 3]), lambda x: -np.log(24)),
        (LogFlat(0.1, np.ones(3)), lambda x: -3 * np.log(np.log(10))),  # per logarithm
        (Gaussian(0.1, [1, 2, 3]), lambda x: stats.norm(0.1, [1, 2, 3]).logpdf(x).sum()),
        (
            Gaussian(np.zeros(3), 1, low=0),
            lambda x: stats.truncnorm(0, 5).logpdf(x).sum(),
        ),
        (
            Gaussian([0.1, 0.2, 0.3], covariance=COVARIANCE),
            stats.multivariate_normal([0.1, 0.2, 0.3], COVARIANCE).logpdf,
        ),
        (
            CustomPrior(lambda x: -x, np.zeros(3), 1),
            lambda x: stats.truncexpon(1).logpdf(x).sum(),
        ),
        (
            CustomPrior(lambda x: -jnp.sum(jnp.diff(x) ** 2), np.zeros(3), 2),
            lambda x: -np.sum(np.diff(x) ** 2),
        ),
    ],
)
def test_an_arrays_prior_has_scipys_density(prior, log_density):
    space, x = space_of(Knots, {"heights": prior}), np.array([0.2, 0.25, 0.6])
    u = space.point({"heights": x})
    assert_allclose(space.values(u)["heights"], x, atol=1e-5)
    assert_allclose(space.log_prior(u) - space.log_volume(), log_density(x), atol=2e-4)
    assert space.names == ("heights[0]", "heights[1]", "heights[2]")


def test_a_singular_covariance_keeps_to_its_own_directions():
    space = space_of(Knots, {"heights": Gaussian(np.zeros(3), covariance=np.ones((3, 3)))})
    heights = space.numbers(np.random.default_rng(0).normal(0.5, 0.1, (2000, 3)))
    assert np.ptp(heights, axis=1).max() < 1e-4
    assert heights.std() == pytest.approx(1, abs=0.05)


class Bringing(Knots):
    default_priors = {"heights": Gaussian(np.zeros(3), 0.5)}  # noqa: RUF012


class WithMass(Knots):
    default_priors = {"mass": 50}  # noqa: RUF012


def test_a_model_brings_priors_that_a_user_can_replace():
    assert_allclose(space_of(Bringing, {}).on_diagonal(1)["heights"], [2.5] * 3)
    assert_allclose(space_of(Bringing, {"heights": Flat(0, 1)}).on_diagonal(1)["heights"], [1] * 3)
    assert_allclose(make_space(Bringing, {"heights": 0}, [], {}, False).fixed["heights"], [0] * 3)
    bound = functools.partial(Bringing, heights=np.ones(3))
    assert make_space(bound, {}, [], {}, False).names == ()


def test_a_background_brings_a_prior_around_its_own_events():
    backgrounds = {"known": 1e-3, "radon": UncertainBackground(2e-3, 0.1)}
    detector = Detector("Ge76", 10, 60, exposure=1000, background=backgrounds)
    space = make_fit_setup([detector], HALO, {}).space
    assert space.names == ("mass", "cross_section", "background_radon")
    assert_allclose(np.ravel(space.gaussians(["background_radon"])), [100, 1 / 100], rtol=1e-5)
    assert make_fit_setup([detector], HALO, {"background_radon": 7}).space.size == 2


def test_labels_name_each_number_and_the_array_gathers_them():
    values = {"w": np.arange(6.0).reshape(2, 3), "mass": 5.0}
    table = ByLabel(labelled(values))
    assert list(table)[3:] == ["w[1,0]", "w[1,1]", "w[1,2]", "mass"]
    assert shapes_of(list(table)) == {"w": (2, 3), "mass": ()}
    assert_allclose(table["w"], values["w"])
    assert "w" in table and table.get("x") is None


def test_priors_with_arrays_compare_and_hash():
    first, same, other = (Gaussian([0, x], 1) for x in (1, 1, 2))
    assert first == same != other and len({first, same, other}) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Flat([0, 0], [1, 1, 1]), "differ in shape"),
        (lambda: Flat([0, 2], [1, 1]), "from 2 to 1"),
        (lambda: Flat([], []), "empty"),
        (lambda: Gaussian([0, 0]), "sigma or a covariance"),
        (lambda: Gaussian([0, 0], np.ones((2, 2))), "as covariance"),
        (lambda: Gaussian([0, 0], 2, covariance=np.eye(2)), "not both"),
        (lambda: Gaussian([0, 0], covariance=np.eye(3)), "2 by 2"),
        (lambda: Gaussian([0, 0], covariance=[[1, 2], [2, 1]]), "negative variance"),
        (lambda: Gaussian([0, 0], covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Gaussian([0, 0], low=0, covariance=np.eye(2)), "no bounds"),
        (lambda: space_of(Knots, {"heights": Flat(0, 1)}), "prior of arrays"),
        (lambda: space_of(Knots, {"heights[0]": Flat(0, 1)}), "all of heights"),
        (lambda: space_of(jaxdm.StandardHalo, {"v0": Flat([1, 1], 9)}), "single number"),
        (
            lambda: make_fit_setup([Detector("Xe")], HALO, {"mass": Flat([5, 5], 9)}),
            "single number",
        ),
        (lambda: space_of(WithMass, {}), "its own arguments"),
        (lambda: UncertainBackground(1.0, 20), "a fraction"),
        (lambda: UncertainBackground(1.0, -0.1), "positive"),
        (lambda: Detector("Xe", background=[UncertainBackground(1.0, 0.1), 1.0]), "a name"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()

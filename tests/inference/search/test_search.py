"""The search for the best fit: models, optimizers, statuses and vmap."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxdm
from jaxdm import Flat, Gaussian, InputError, Posterior, Search, Status, shifted_v0
from jaxdm.inference.search.peak import find_starts
from jaxdm.inference.solving import prepare

PRIORS = {"v0": Flat(160, 300)}


@pytest.fixture(scope="module")
def peak(shifted):
    """The best v0 with ve = 1.05 v0, by SciPy."""

    def of(points):
        def loss(v0):
            return -shifted(v0, 1.05 * v0).of_points(points)

        return optimize.minimize_scalar(loss, bounds=(160, 300)).x

    return of


@pytest.mark.parametrize(
    "priors",
    [
        {"v0": Gaussian(230, 20), "ve": Gaussian(245, 20)},
        {"v0": Flat(80, 400), "ve": Flat(50, 400)},
        {"v0": Flat(240, 400), "ve": Flat(0, 400)},
    ],
    ids=["gaussian", "ridge", "bounded"],
)
def test_the_peak_is_at_least_as_high_as_the_papers_grid_and_near_its_best(points, priors):
    posterior = Posterior(points, jaxdm.ShiftedMaxwellian, priors)
    best, grid = posterior.maximize(), posterior.grid(101)
    assert best.status <= Status.ON_BOUND
    assert 0 <= posterior.log_posterior(best.values) - grid.log_posterior.max() + 1e-4 < 0.02
    for name, axis in grid.axes.items():
        assert len(axis) == 101
        assert best.values[name] == pytest.approx(grid.best[name], abs=2 * (axis[1] - axis[0]))


def test_the_grid_holds_the_log_posterior(plane):
    grid = Posterior(plane.points, plane.model, plane.priors).grid(21)
    assert_allclose(grid.axes["ve"], np.linspace(50, 400, 21))
    expected = plane.log_posterior(grid.axes["v0"][:, None], grid.axes["ve"])
    assert_allclose(grid.log_posterior, expected, rtol=1e-4, atol=1e-3)
    assert not grid.profiled


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [None, Search(optax.adam(0.01)), Search(optax.lbfgs())],
    ids=["newton", "adam", "lbfgs"],
)
def test_every_optimizer_finds_the_same_peak(points, peak, search):
    best = Posterior(points, shifted_v0, PRIORS).maximize(search)
    assert best.status == Status.CONVERGED
    assert best.values["v0"] == pytest.approx(peak(points), abs=0.05)


def test_running_out_of_steps_is_flagged(points):
    search = Search(optax.sgd(1e-9), steps=2)
    posterior = Posterior(points, shifted_v0, {"v0": Flat(100, 4100)}, normalization="none")
    assert posterior.maximize(search).status == Status.NOT_CONVERGED


@pytest.mark.parametrize(("prior", "bound"), [(Flat(160, 200), 200), (Flat(260, 300), 260)])
def test_a_peak_beyond_the_range_stays_on_its_bound(points, prior, bound):
    best = Posterior(points, shifted_v0, {"v0": prior}).maximize()
    assert best.status == Status.ON_BOUND
    assert best.values["v0"] == pytest.approx(bound)


def test_fewer_points_than_parameters_are_too_few(plane):
    lone = dataclasses.replace(plane.points, valid=jnp.arange(6) == 2)
    assert Posterior(lone, plane.model, plane.priors).maximize().status == Status.TOO_FEW_EVENTS
    with pytest.raises(InputError, match="cannot fit v0, ve: too few events"):
        jaxdm.fit(lone, plane.model, plane.priors)


def test_vmap_fits_each_experiment_and_flags_those_that_fail(energy, detector, peak):
    masks = np.random.default_rng(0).random((5, len(energy))) < 0.8
    each = [jaxdm.reconstruct(jaxdm.Events(energy, mask), detector, 100) for mask in masks]
    statuses = [0, 0, 0, Status.TOO_FEW_EVENTS, Status.OVERFLOW]
    batch = jax.tree.map(lambda *x: np.stack(x), *each)
    batch.f1[3] = np.nan
    batch.status[:] = statuses
    run = jax.vmap(lambda points: Posterior(points, shifted_v0, PRIORS).maximize())
    best = jax.jit(run)(batch)
    assert_array_equal(best.status, statuses)
    assert_allclose(best.values["v0"][:3], [*map(peak, each[:3])], atol=0.05)
    assert best.sigma["v0"].shape == (5,)


class OwnHalo(jaxdm.Halo):
    width: float
    v_max: float = 700.0

    def shape(self, v):
        x = v / self.width
        return v * (jnp.exp(-((x - 1.05) ** 2)) - jnp.exp(-((x + 1.05) ** 2)))


def test_a_users_halo_class_is_a_model(points, peak):
    best = Posterior(points, OwnHalo, {"width": Flat(160, 300)}).maximize()
    assert best.status == Status.CONVERGED
    assert best.values == {"width": pytest.approx(peak(points), abs=0.05)}


@pytest.mark.slow
def test_a_chebyshev_fit_recovers_the_coefficients_of_exact_points(points, integrate):
    truth = {"a1": -6.0, "a2": -2.0}

    def shape(v):
        return v**2 * np.exp(np.polynomial.chebyshev.chebval(v / 500 - 1, [0, *truth.values()]))

    f1 = shape(np.asarray(points.v, float)) / integrate(shape, 0, 1000)
    exact = dataclasses.replace(points, f1=jnp.asarray(f1), covariance=points.covariance / 100)
    priors = dict.fromkeys(truth, Flat(-19, 17))
    best = Posterior(exact, jaxdm.ChebyshevHalo.model(2), priors, normalization="none").maximize()
    assert best.status == Status.CONVERGED
    assert best.values == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"optimizer": optax.adam}, "must be an optax optimizer"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"starts": 1.5}, "starts must be a whole number"),
    ],
)
def test_impossible_searches(arguments, message):
    with pytest.raises(InputError, match=message):
        Search(**arguments)


@pytest.mark.slow
def test_the_search_for_a_large_halo_through_the_year_plans_little_memory():
    detector = jaxdm.Detector("Ge76", 1, 30, live=("2024-01-01", "2025-01-01"))
    priors = {"sigma_u": 200, "sigma_v": jaxdm.Flat(100, 200), "sigma_w": 150, "mass": 30}
    data = jaxdm.DataSet([2.0, 3.0, 7.0], detector)
    problem = prepare(data, jaxdm.TriaxialHalo, priors, True).posterior()
    program = jax.jit(lambda: find_starts(problem, jaxdm.Search(), False)).lower().compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e9

"""Ensembles of halos, the model that is learned from one, and the one that is shipped."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import HaloEnsemble, InputError, StandardHalo
from jaxdm.ensembles.quantiles import quantile

V = np.linspace(0, 900, 91)
SPEEDS = np.array([100.0, 300.0, 500.0])
RANDOM = np.random.default_rng(0)
V0, POWER = RANDOM.normal(300, 25, 40), RANDOM.uniform(1.7, 2.3, 40)
F1 = V**2 * np.exp(-((V / V0[:, None]) ** POWER[:, None])) * (1 - V / 900)
F1 /= np.trapezoid(F1, V)[:, None]
DENSITIES = 0.4 - 0.002 * (V0 - 300) + RANDOM.normal(0, 0.02, 40)


@pytest.fixture(scope="module")
def tables():
    return HaloEnsemble([jaxdm.TabulatedHalo(V, f1) for f1 in F1], densities=DENSITIES)


class Debris(jaxdm.Halo):
    speed: float

    def shape(self, v):
        return v * jnp.exp(-(((v - self.speed) / 60) ** 2))


@pytest.mark.parametrize(
    ("halos", "tolerance"),
    [
        ([StandardHalo(200), StandardHalo(250, v_esc=500)], 1e-5),
        ([Debris(300), Debris(400)], 1e-5),
        ([StandardHalo(), jaxdm.Stream(400, 20), jaxdm.SimpleMaxwellian(220, 520)], 1e-3),
    ],
    ids=["one kind", "a user's kind", "mixed kinds"],
)
def test_members_are_mapped_and_keep_their_curves(halos, tolerance):
    ensemble = HaloEnsemble(halos)
    etas = [halo.eta(SPEEDS) for halo in halos]
    assert_allclose(ensemble.eta(SPEEDS), etas, rtol=tolerance, atol=1e-8)
    assert_allclose(
        jax.vmap(lambda halo: halo.eta(SPEEDS))(ensemble.halos), etas, rtol=1e-3, atol=1e-8
    )
    assert_allclose(ensemble[-1].f1(SPEEDS), halos[-1].f1(SPEEDS), rtol=tolerance)


def test_an_ensemble_can_be_made_inside_a_trace():
    def mean_eta(v0):
        ensemble = HaloEnsemble([StandardHalo(v0), StandardHalo(2 * v0)], weights=[3, 1])
        return ensemble.weights @ ensemble.eta(400.0)

    def by_hand(v0):
        return 0.75 * StandardHalo(v0).eta(400) + 0.25 * StandardHalo(2 * v0).eta(400)

    slope = (by_hand(151.0) - by_hand(149.0)) / 2
    assert jax.jit(jax.grad(mean_eta))(150.0) == pytest.approx(float(slope), rel=1e-3)


def test_bands_are_numpys_quantiles_and_follow_the_weights(tables):
    band = tables.f1_band(V)
    assert_allclose(band.lo1, np.quantile(F1, 0.158655, axis=0), rtol=1e-4, atol=1e-9)
    assert_allclose(band.best, F1.mean(axis=0), rtol=1e-4, atol=1e-9)
    only_some = HaloEnsemble(tables, weights=V0 > 300).eta_band(SPEEDS)
    assert_allclose(only_some.hi2, tables[V0 > 300].eta_band(SPEEDS).hi2)

    values, weights = RANDOM.normal(size=(2000, 1)), RANDOM.integers(1, 9, 2000)
    repeated = np.quantile(values.repeat(weights), 0.84)
    assert quantile(values, weights.astype(float), 0.84) == pytest.approx(repeated, abs=0.005)
    with_infinite = np.array([[1.0], [2.0], [np.inf]])
    assert [quantile(with_infinite, np.ones(3), level)[0] for level in (0.6, 0.7)] == [2, np.inf]
    assert quantile(with_infinite, np.array([0.3, 0.3, 0.4]), 0.5) == 2


def test_a_part_keeps_its_names_weights_and_densities():
    halos = {name: StandardHalo(v0) for name, v0 in zip("abc", (200, 220, 240), strict=True)}
    ensemble = pickle.loads(pickle.dumps(HaloEnsemble(halos, [1, 2, 6], [0.3, 0.4, 0.5])))
    part = ensemble[1:]
    assert (part.names, ensemble["c"].v0, [halo.v0 for halo in part]) == (
        ("b", "c"),
        240,
        [220, 240],
    )
    assert_allclose([part.weights, part.densities], [[0.25, 0.75], [0.4, 0.5]])
    assert_allclose(HaloEnsemble(part, weights=[1, 1]).densities, [0.4, 0.5])
    assert_allclose(HaloEnsemble(part, densities=[1, 1]).weights, [0.25, 0.75])


def test_the_model_has_the_members_scatter(tables):
    model = tables.model(2)
    variances = np.linalg.eigvalsh(np.cov(np.sqrt(F1).T))[::-1]
    assert model.missed == pytest.approx(variances[2:].sum() / variances.sum(), rel=0.05)
    assert model.missed < model.missed_if_left_out < 3 * model.missed
    z = np.array([model.nearest(halo) for halo in tables])
    assert_allclose([z.mean(axis=0), *np.cov(z.T)], [[0, 0], [1, 0], [0, 1]], atol=1e-3)
    full = tables.model()
    assert_allclose(full(full.nearest(tables[3])).eta(SPEEDS), tables[3].eta(SPEEDS), rtol=2e-3)


def test_a_weight_counts_as_copies_of_a_member(tables):
    weights = 1 + 2 * (V0 > 300)
    weighted = HaloEnsemble(tables, weights).model(1)
    copies = HaloEnsemble([tables[int(index)] for index in np.arange(40).repeat(weights)]).model(1)
    assert_allclose(weighted([1.0]).f1(SPEEDS), copies([1.0]).f1(SPEEDS), rtol=3e-3)


def test_the_models_halo_has_the_integrals_of_its_f1(tables):
    model, z = tables.model(2), np.array([1.5, -2.0])
    halo, fine = model(z), np.linspace(0, 1000, 20001)
    f1 = np.asarray(halo.f1(fine), float)

    def above(low, weight):
        u = np.linspace(low, 1000, 20001)
        return np.trapezoid(np.interp(u, fine, f1) * weight(u), u)

    assert above(0, np.ones_like) == pytest.approx(1, rel=1e-4)
    for v in (103.0, 655.0):
        assert halo.eta(v) == pytest.approx(above(v, np.reciprocal), rel=2e-4)
        assert halo.fraction_above(v) == pytest.approx(above(v, np.ones_like), rel=2e-4)
        assert halo.h_integral(v) == pytest.approx(above(v, lambda u, v=v: u - v**2 / u), rel=2e-4)
    step = np.array([0.05, 0])
    slope = (model(z + step).eta(400.0) - model(z - step).eta(400.0)) / 0.1
    assert jax.grad(lambda z: model(z).eta(400.0))(z)[0] == pytest.approx(float(slope), rel=2e-3)


def test_a_model_with_the_density_has_its_correlation_with_the_shape(tables):
    model = tables.model(3, density=True)
    prior, normal = model.default_priors["density"], RANDOM.normal(size=(4, 4000))
    assert (prior.mean, prior.sigma) == pytest.approx(
        (DENSITIES.mean(), DENSITIES.std(ddof=1)), rel=1e-5
    )
    densities = prior.mean + prior.sigma * normal[0]
    drawn = jax.vmap(lambda z, density: model(z, density).eta(500.0))(normal[1:].T, densities)
    real = tables.eta(500.0)
    assert np.std(drawn) == pytest.approx(float(np.std(real, ddof=1)), rel=0.06)
    correlations = np.corrcoef(drawn, densities)[0, 1], np.corrcoef(real, DENSITIES)[0, 1]
    assert correlations[1] < -0.5 and correlations[0] == pytest.approx(correlations[1], abs=0.04)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: HaloEnsemble([]), "at least one halo"),
        (lambda _: HaloEnsemble("halos.csv"), "read_ensemble"),
        (lambda _: HaloEnsemble([StandardHalo]), "instance of jaxdm.Halo"),
        (lambda tables: HaloEnsemble(tables, weights=[1, 2]), "as many weights"),
        (lambda tables: HaloEnsemble(tables, weights=np.zeros(40)), "sum of the members' weights"),
        (lambda tables: HaloEnsemble(tables, densities=-DENSITIES), "a density must be positive"),
        (lambda tables: tables[[0, 0]], "each only once"),
        (lambda tables: tables.model(40), "at most"),
        (lambda tables: tables.model(density=0.4), "True or False"),
        (lambda tables: HaloEnsemble(list(tables)).model(density=True), "no densities"),
        (lambda tables: HaloEnsemble(tables, np.eye(40)[0]).model(), "at least two members"),
        (lambda tables: HaloEnsemble([tables[0]] * 2).model(), "same f1"),
        (lambda tables: tables.model(2)(np.zeros(3)), "has 2 numbers"),
        (lambda tables: tables.model(2)(np.zeros(2), 0.4), "density=True"),
        (lambda tables: jaxdm.forecast(jaxdm.Detector("Ge76"), tables, {}, 50), "ensemble.model"),
    ],
)
def test_mistakes_are_refused_by_name(tables, call, words):
    with pytest.raises(InputError, match=words):
        call(tables)


def test_the_shipped_members_are_seeded_draws_and_say_so():
    ensemble = jaxdm.tng50()
    assert "random draws" in str(ensemble) and "random draws" in ensemble[:5].note
    assert_allclose(jaxdm.tng50().densities, ensemble.densities)
    assert not np.allclose(jaxdm.tng50(seed=1).densities, ensemble.densities)
    assert ensemble.model().components == 8 and ensemble.model().learned.members == 98


def test_the_shipped_draws_and_components_are_those_of_the_galaxies(shared_data):
    galaxies = jaxdm.read_ensemble(shared_data / "tng50/ensemble.csv?densities=densities.csv")
    speeds = np.append(np.arange(50, 501, 25), 650)
    theirs, ours = galaxies.eta_band(speeds), jaxdm.tng50().eta_band(speeds)
    for name in ("median", "lo1", "hi1"):
        errors = np.abs(getattr(ours, name) / getattr(theirs, name) - 1)
        assert errors[:-1].max() < 0.03 and errors[-1] < 0.12
    learned, shipped = (each.model(24, density=True).learned for each in (galaxies, jaxdm.tng50()))
    assert_allclose(shipped.curves, learned.curves, atol=2e-6)
    assert_allclose(shipped.density.correlations, learned.density.correlations, atol=1e-3)

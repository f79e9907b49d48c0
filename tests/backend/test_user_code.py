"""Users' functions and classes are known by what they compute."""

import gc
import pickle
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdm
from jaxdm import DataSet, Detector, Flat, Posterior, StandardHalo
from jaxdm.backend import compiling, program_caches
from jaxdm.backend.user_code.formulas import trace
from jaxdm.inference.likelihoods.fit_setup import make_fit_setup

HALO, XENON = StandardHalo(), Detector("Xe", 5, 40, exposure=1e6)
notebook = types.SimpleNamespace(x=1.0)


def count(detector=XENON, halo=HALO, **more):
    return float(jaxdm.expected_events(detector, halo, 50, **more))


def with_efficiency(read):
    return count(Detector("Xe", 5, 40, exposure=1e6, efficiency=lambda q: read() / 4 + 0 * q))


def with_module(read):
    class Level(eqx.Module):
        size: float

        def __call__(self, q):
            return self.size * read()

    return count(Detector("Xe", 5, 40, exposure=1e6, true_efficiency={"Xe": Level(0.25)}))


def with_recoil_background(read):
    background = jaxdm.RecoilSpectrum(lambda q: read() * 1e-6 * jnp.exp(-q / 20))
    return count(Detector("Xe", 5, 40, exposure=1e6, background=background), cross_section=0)


def with_interaction(read):
    class Scaled(jaxdm.Interaction):
        def weight(self, nucleus, energy, form_factor, wimp_mass):
            return read() * nucleus.mass_number**2 * form_factor / 4

    return count(interaction=Scaled())


def with_built_in_interaction(read):
    class Scaled(jaxdm.SpinIndependent):
        def weight(self, *args):
            return read() * super().weight(*args) / 4

    return count(interaction=Scaled())


def with_shape(read):
    class Maxwellian(jaxdm.Halo):
        @property
        def v_max(self):
            return 500.0 + 50 * read()

        def shape(self, v):
            return v**2 * jnp.exp(-((v / (100.0 + 80 * read())) ** 2))

    return count(halo=jaxdm.Mixture([Maxwellian()], [1.0]))


def with_galactic_shape(read):
    class Round(jaxdm.IsotropicHalo):
        def galactic_shape(self, u):
            return jnp.exp(-((u / (119 * read())) ** 2))

    return float(Round().eta(400.0))


def with_galactic_density(read):
    class Round(jaxdm.VelocityHalo):
        def galactic_density(self, u):
            return jnp.exp(-jnp.sum(u**2) / (119 * read()) ** 2)

    return float(Round().eta(400.0))


def round_eta(x):
    return float(StandardHalo(119 * x, ve=jaxdm.earth_speed()).eta(400.0))


CASES = {
    with_efficiency: lambda x: x / 4 * count(),
    with_module: lambda x: x / 4 * count(),
    with_recoil_background: lambda x: x * 20 * (np.exp(-5 / 20) - np.exp(-2)),
    with_interaction: lambda x: x / 4 * count(),
    with_built_in_interaction: lambda x: x / 4 * count(),
    with_shape: lambda x: count(halo=jaxdm.SimpleMaxwellian(100 + 80 * x, 500 + 50 * x)),
    with_galactic_shape: round_eta,
    with_galactic_density: round_eta,
}


@pytest.mark.parametrize("case", CASES)
def test_new_code_with_another_value_is_right_and_compiles_nothing(case, compilations):
    expected = [CASES[case](x) for x in (1.5, 2.0)]
    first = case(lambda: 1.5)
    compilations.clear()
    assert_allclose([first, case(lambda: 2.0)], expected, rtol=1e-3)
    assert compilations == []


def test_a_detector_that_is_kept_follows_a_variable_and_an_array_changed_in_place():
    values = np.array([0.2, 0.2])

    def efficiency(q):
        return notebook.x * jnp.interp(q, np.array([0.0, 50.0]), values)

    detector, whole = Detector("Xe", 5, 40, exposure=1e6, efficiency=efficiency), count()
    for notebook.x, values[:] in [(1.0, 0.2), (2.0, 0.2), (2.0, 0.4), (1, 0.4)]:
        assert_allclose(count(detector), notebook.x * values[0] * whole, rtol=1e-4)


def test_a_variable_that_chooses_a_branch_or_sits_in_a_loop_is_followed():
    def efficiency(q):
        if notebook.x > 2:
            return 0.1 + 0 * q
        return jax.lax.fori_loop(0, 2, lambda _, value: value * notebook.x / 2, 1 + 0 * q)

    detector, whole = Detector("Xe", 5, 40, exposure=1e6, efficiency=efficiency), count()
    for notebook.x, share in [(1.0, 0.25), (1.5, 0.5625), (3.0, 0.1)]:
        assert_allclose(count(detector), share * whole, rtol=1e-4)


def level(energy, *_):
    return notebook.x / 4 + 0 * energy


JITTED_LEVEL = jax.jit(level)
REMEMBERED = {
    "jit": JITTED_LEVEL,
    "checkpoint": jax.checkpoint(level),
    "cond": lambda q: jax.lax.cond(q > 0, level, level, q),
    "piecewise": lambda q: jnp.piecewise(q, [q > 0], [level, level]),
    "map": lambda q: jax.lax.map(JITTED_LEVEL, q[None])[0],
}


@pytest.mark.parametrize("name", REMEMBERED)
@pytest.mark.slow
def test_a_helper_that_jax_would_remember_is_followed(name, compilations):
    detector, whole = Detector("Xe", 5, 40, exposure=1e6, efficiency=REMEMBERED[name]), count()
    for notebook.x in (1.0, 2.0):
        assert_allclose(count(detector), notebook.x / 4 * whole, rtol=1e-4)
    compilations.clear()
    count(detector)
    assert compilations == []


class Wide(jaxdm.Halo):
    v0: float

    def shape(self, v):
        return v**2 * jnp.exp(-((v / self.v0) ** 2))


def test_a_posterior_and_its_best_fit_can_be_pickled(energy, detector):
    points = jaxdm.reconstruct(energy, detector, 100)
    posterior = Posterior(points, Wide, {"v0": Flat(160, 400)})
    best = posterior.maximize()
    assert pickle.loads(pickle.dumps(best)).values == best.values
    copy = pickle.loads(pickle.dumps(posterior))
    assert copy.log_posterior(best.values) == posterior.log_posterior(best.values)
    fixed = compiling.Outline.filled(*compiling.split(Wide(300.0)))
    assert_allclose(pickle.loads(pickle.dumps(fixed)).eta(200.0), Wide(300.0).eta(200.0))


def test_a_subclass_of_a_table_keeps_its_end_values():
    class Table(jaxdm.Curve):
        pass

    own, plain = (
        count(Detector("Ge76", 2, 40, resolution=kind([2, 40], [1.0, 1.0])))
        for kind in (Table, jaxdm.Curve)
    )
    assert own == plain


def test_a_shape_that_replaces_a_built_in_one_is_used():
    class Steep(StandardHalo):
        def galactic_shape(self, u):
            return jnp.exp(-((u / 200) ** 2))

    class Warmer(jaxdm.SimpleMaxwellian):
        def shape(self, v):
            return super().shape(v / 1.2)

    assert_allclose(count(halo=Steep(ve=250)), count(halo=StandardHalo(200, ve=250)), rtol=1e-3)
    assert_allclose(count(halo=Warmer(200)), count(halo=jaxdm.SimpleMaxwellian(240)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (jaxdm.SimpleMaxwellian, (70,)),
        (StandardHalo, ()),
        (jaxdm.SHMPlusPlus, ()),
        (jaxdm.TriaxialHalo, (200, 150, 150)),
        (jaxdm.Mixture, ([StandardHalo(), jaxdm.Stream(400, 20)], [0.9, 0.1])),
        (jaxdm.TabulatedHalo, (np.linspace(0, 1000, 6), np.ones(6))),
    ],
)
def test_the_shape_of_any_base_may_be_replaced(base, arguments):
    class Plain(jaxdm.Halo):
        def shape(self, v):
            return v * jnp.exp(-((v / 100) ** 2)) + 50 * jnp.exp(-(((v - 600) / 25) ** 2))

    class Replaced(base):
        shape = Plain.shape

    class Narrow(base):
        def shape(self, v):
            return Plain.shape(self, v) + 5000 * jnp.exp(-(((v - 432) / 0.5) ** 2))

    assert_allclose(count(halo=Replaced(*arguments)), count(halo=Plain()), rtol=1e-3)
    with pytest.warns(jaxdm.JaxdmWarning, match="too narrow"):
        Narrow(*arguments).eta(400.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (StandardHalo, ()),
        (jaxdm.MaoHalo, (150, 2)),
        (jaxdm.Stream, (480, 40)),
        (jaxdm.SHMPlusPlus, ()),
        (jaxdm.TriaxialHalo, (200, 150, 150)),
        (jaxdm.S1Stream, ()),
        (jaxdm.Mixture, ([StandardHalo(), jaxdm.Stream(480, 20)], [0.9, 0.1])),
        (jaxdm.TabulatedHalo, ([0, 300, 1000], [0, 1, 0])),
    ],
)
def test_any_base_may_be_cut_at_another_speed(base, arguments):
    class Cut(base):
        @property
        def v_max(self):
            return 500.0

    v = (np.arange(5000) + 0.5) / 10
    uncut = np.asarray(base(*arguments).f1(v), float)
    f1, halo = uncut / (uncut.sum() / 10), Cut(*arguments)
    assert_allclose(halo.f1(v[4500]), f1[4500], rtol=2e-3)
    assert_allclose(halo.eta([490.0, 510.0]), [(f1 / v)[v > 490].sum() / 10, 0], rtol=2e-3)
    table = jaxdm.TabulatedHalo(np.append(v, 500), np.append(f1, f1[-1]))
    assert_allclose(count(halo=halo), count(halo=table), rtol=2e-3)


@pytest.mark.slow
def test_a_cold_stream_with_a_cut_keeps_its_closed_form():
    class Cut(jaxdm.Stream):
        v_max: float = 1000.0

    assert_allclose(Cut(300, 0.05).eta([299, 300]), [1 / 300, 1 / 600], rtol=1e-3)
    assert_allclose(count(halo=Cut(300, 0.05)), count(halo=jaxdm.Stream(300, 0.05)), rtol=1e-4)


class CutStream(jaxdm.Stream):
    v_max: float = 500.0


@pytest.mark.slow
@pytest.mark.parametrize("speed", [500, 540, 570])
def test_a_stream_that_is_cut_at_or_below_its_speed_is_right(speed):
    v = (np.arange(50_000) + 0.5) / 100
    shape = v * np.exp(-((v - speed) ** 2) / (2 * 20**2))
    eta = (shape / v)[v > 490].sum() / shape.sum()
    assert_allclose(CutStream(speed, 20).eta(490.0), eta, rtol=3e-3)


@pytest.mark.parametrize(
    "halo", [CutStream(600, 20), jaxdm.ShiftedMaxwellian(30, 850), jaxdm.SimpleMaxwellian(1e5)]
)
def test_a_cut_that_leaves_almost_nothing_is_named(halo):
    with pytest.warns(jaxdm.JaxdmWarning, match="cuts off nearly all"):
        halo.eta(400.0)


@pytest.mark.parametrize(
    ("model", "numbers"),
    [
        (jaxdm.SimpleMaxwellian, [220.0]),
        (jaxdm.SimpleMaxwellian, [220.0, 100.0]),
        (jaxdm.ShiftedMaxwellian, [220.0, 230.0, 650.0]),
        (jaxdm.Stream, [300.0, 20.0]),
        (StandardHalo, [220.0]),
        (jaxdm.MaoHalo, [220.0, 1.5]),
    ],
)
def test_a_halo_made_of_jax_arrays_can_be_read_inside_a_trace(model, numbers):
    halo = model(*map(jnp.asarray, numbers))
    assert_allclose(jax.jit(lambda v: halo.eta(v))(80.0), model(*numbers).eta(80.0), rtol=1e-5)


@pytest.mark.parametrize("base", [jaxdm.SimpleMaxwellian, StandardHalo])
def test_a_replaced_shape_loses_the_shortcuts_of_its_base(base):
    class Bumpy(base):
        def shape(self, v):
            return v**2 * jnp.exp(-((v / 220) ** 2)) + 1e5 * jnp.exp(-(((v - self.v0) / 20) ** 2))

    for model, is_plain in ((base, True), (Bumpy, False)):
        fit_setup = make_fit_setup([Detector("Ge76")], model, {"v0": Flat(150, 600)})
        assert fit_setup.space.has_one_peak == fit_setup.has_closed_halo == is_plain


def test_a_subclass_may_give_a_photon_interaction_another_spin():
    class Constant(jaxdm.ElectricDipole):
        spin = 1.0

    class Field(jaxdm.ElectricDipole):
        spin: float = 1.0

    detector = Detector("Xe131", 5, 40, exposure=1e6)
    usual = count(detector, interaction=jaxdm.ElectricDipole(1e-8))
    for kind in (Constant, Field):  # the rate is proportional to j (j + 1)
        assert_allclose(count(detector, interaction=kind(1e-8)), usual * 2 / 0.75, rtol=1e-5)
    with pytest.raises(jaxdm.InputError, match="the WIMP's spin"):
        Field(1e-8, spin=-2.0)


def test_a_default_with_no_annotation_is_named():
    class Slow(StandardHalo):
        v_esc = 480.0

    with pytest.warns(jaxdm.JaxdmWarning, match="Slow.v_esc has no effect"):
        count(halo=Slow())

    class Inelastic(jaxdm.SpinIndependent):
        splitting = 100.0

    class Derived(Inelastic):
        pass

    with pytest.warns(jaxdm.JaxdmWarning, match="Inelastic.splitting has no effect"):
        Derived()


def test_an_eta_that_is_not_that_of_the_shape_is_refused():
    class Doubled(Wide):
        def eta(self, v):
            return notebook.x * super().eta(v)

    notebook.x = 1.0
    assert_allclose(count(halo=Doubled(300.0)), count(halo=Wide(300.0)))
    notebook.x = 2.0
    with pytest.raises(jaxdm.InputError, match="eta is not that of its shape"):
        count(halo=Doubled(300.0))


@pytest.mark.slow
def test_models_priors_detectors_and_interactions_in_a_posterior(compilations):
    energy = np.linspace(6, 30, 20)

    def height(model, prior, detector, interaction):
        priors = {"v0": prior, "mass": 50, "cross_section": 1e-46, "width": 0.5, "ratio": 1.0}
        posterior = Posterior(DataSet(energy, detector), model, priors, interaction=interaction)
        return float(posterior.log_posterior({"v0": 230.0}))

    def reading(x):
        return height(
            lambda v0: StandardHalo(v0, v_esc=500 + 20 * x),
            jaxdm.CustomPrior(lambda v0: -(((v0 - 220) / (10 * x)) ** 2) / 2, 120, 320),
            lambda width: Detector("Ge76", 5, 40, exposure=1e6, resolution=lambda q: x * width),
            lambda ratio: jaxdm.SpinIndependent(ratio / x),
        )

    def by_hand(x):
        detector = Detector("Ge76", 5, 40, exposure=1e6, resolution=x / 2)
        signal = detector, StandardHalo(230, v_esc=500 + 20 * x), 50, 1e-46
        interaction = jaxdm.SpinIndependent(1 / x)
        rates = jaxdm.expected_spectrum(energy, *signal, interaction=interaction)
        total = jaxdm.expected_events(*signal, interaction=interaction)
        return np.log(rates).sum() - total - 0.5 / x**2 - np.log(np.sqrt(2 * np.pi) * 10 * x)

    expected, first = [by_hand(1.0), by_hand(2.0)], reading(1.0)
    compilations.clear()
    assert_allclose([first, reading(2.0)], expected, atol=0.01)
    assert compilations == []


@pytest.mark.slow
def test_a_study_reads_its_model_at_each_run():
    def model(v0):
        return jaxdm.shifted_v0(v0 * notebook.x)

    truth = Detector("Ge76"), jaxdm.shifted_v0(220), 100
    study = jaxdm.Study(*truth, model, {"v0": Flat(80, 300)}, expected=500)
    medians = [study.run(20).parameters["v0"].median for notebook.x in (1.0, 2.0)]
    assert_allclose(medians[0], 2 * medians[1], rtol=1e-3)


def test_a_method_may_read_the_date():
    class Breathing(jaxdm.IsotropicHalo):
        def galactic_shape(self, u):
            season = 0.0 if self.date is None else jnp.cos(2 * jnp.pi * self.date / 365.25)
            return jnp.exp(-((u / (200 + 60 * season)) ** 2))

    one_day = Detector("Ge76", 20, 40, exposure=1e6, live=(-0.5, 0.5))
    expected = count(Detector("Ge76", 20, 40, exposure=1e6), Breathing(date=0.0))
    assert_allclose(count(one_day, Breathing()), expected, rtol=1e-3)


def test_gradients_reach_what_a_function_closes_over():
    def events(level):
        detector = Detector("Xe", 5, 40, exposure=1e6, efficiency=lambda q: level + 0 * q)
        return jaxdm.expected_events(detector, HALO, 50)

    assert_allclose(jax.jit(jax.grad(events))(0.5), count(), rtol=1e-4)


def test_a_custom_derivative_counts_by_its_rule():
    def identity(slope):
        function = jax.custom_jvp(lambda x: x + 0.0)
        function.defjvps(lambda dx, _, x: slope * dx)
        return trace(function, 0.0)

    assert identity(2.0).recipe == identity(2.0).recipe != identity(3.0).recipe
    assert jax.grad(identity(3.0))(1.0) == 3


def test_a_program_that_has_not_been_used_for_long_is_freed():
    def nothing(x, _):
        return x

    first = weakref.ref(compiling._outermost(nothing, compiling.split(((0.0, 0), {}))[0]).function)
    assert first() is not None
    for number in range(1, program_caches.MOST_PROGRAMS + 1):
        compiling._outermost(nothing, compiling.split(((0.0, number), {}))[0])
    gc.collect()
    assert first() is None

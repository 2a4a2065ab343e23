import jax
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests import laboratory as lab
from tests import plants
from tests.laboratory import BINS, DT, PERIOD, Plant, omega_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def records(rng, n=1, noise=0.02, **design):
    u = lab.multisine(rng, n, **design)
    return u, Plant(n).steady(u) + noise * rng.normal(size=u.shape)


def assert_right(frf, plant, scale=1.0):
    """The errors are of the size of the stated ones."""
    error = np.abs(frf.response - scale * plant.response(frf.omega)) / np.asarray(frf.std)
    assert error.max() < 5
    assert error.size < 30 or 0.5 < np.mean(error**2) < 1.7


@pytest.mark.parametrize("n_periods", [1, 3])
@pytest.mark.parametrize("given", ["samples", "multisine", "aliased", "aliased samples"])
def test_agrees_with_estimate_frf(rng, given, n_periods):
    aliased = "aliased" in given
    omega = omega_of([3, 4, 9, 30, 200, 270, 490] if aliased else np.arange(2, 40))
    u, n = plants.random_multisine(rng, omega, 2, 3, dc=aliased), n_periods * PERIOD
    y = ms.simulate(plants.two_modes(), u, DT, n, noise_cov=[[2e-4, 1e-4], [1e-4, 3e-4]], key=1)
    lines = np.append(omega, 0) if given == "aliased samples" else None
    frf = ms.measure_frf(u.sample(DT, n) if "samples" in given else u, y, DT, lines=lines)
    expected = ms.estimate_frf(u, y, DT)
    assert frf.exact and frf.noise_dof == expected.noise_dof and frf.measurement.notes == ()
    np.testing.assert_allclose(frf.omega, expected.omega, rtol=1e-12)
    np.testing.assert_allclose(frf.response, expected.response, atol=1e-10)
    np.testing.assert_allclose(frf.covariance(), expected.covariance(), atol=1e-14)


@pytest.mark.parametrize("noise", ["white", "colored"])
def test_an_alias_below_a_slower_line_keeps_its_own_response(noise):
    u = ms.design_multisine(omega_of([30, PERIOD + 10]))
    plant = ms.TransferFunction([50], [1, 50])
    y = ms.simulate(plant, u, DT, 8 * PERIOD, noise_cov=1e-10, key=0)
    frf = ms.measure_frf(u, y, DT, noise=noise)
    np.testing.assert_allclose(frf.response[:, 0, 0], 50 / (50 + 1j * u.omega), atol=1e-5)


def test_colored_covariance_is_the_sample_covariance_even_above_nyquist(rng):
    bins = np.array([5, 17, 200])
    u = ms.design_multisine(omega_of(bins))
    y = lab.colored(rng, (1, 12 * PERIOD, 2))
    y[:, :, 1] += np.roll(y[:, :, 0], 1)
    frf = ms.measure_frf(u, y, DT, noise="colored", skip_periods=2)
    U = np.fft.fft(np.asarray(u.sample(DT, PERIOD))[0, :, 0])[bins]
    each = np.fft.fft(y.reshape(12, PERIOD, 2)[2:], axis=1)[:, bins]
    cov = np.stack([np.cov(each[:, i].T) for i in range(3)])
    assert frf.noise_dof == 9 and not frf.exact
    np.testing.assert_allclose(frf.response[:, :, 0], each.mean(axis=0) / U[:, None])
    np.testing.assert_allclose(frf.noise_cov, cov / PERIOD, atol=1e-12)
    std = np.sqrt(cov.diagonal(axis1=1, axis2=2).real / 10) / np.abs(U)[:, None]
    np.testing.assert_allclose(frf.std[:, :, 0], std)


def test_a_fit_works_on_the_result(rng):
    model = ms.TransferFunction([900.0], [1.0, 6.0, 900.0])
    u = ms.design_multisine(omega_of(BINS))
    y = ms.simulate(model, u, DT, 4 * PERIOD) + 0.1 * lab.colored(rng, (1, 4 * PERIOD, 1))
    frf = ms.measure_frf(u, y, DT, noise="auto")
    fit = ms.fit(frf, ms.TransferFunction([700.0], [1.0, 9.0, 800.0]))
    assert frf.measurement.noise == "colored" and "period=256" in repr(frf.measurement)
    assert fit.converged and not fit.exact and fit.p_value > 0.01
    assert (np.abs(fit.model.theta - model.theta) < 4 * fit.std).all()
    hash(jax.tree.structure(frf))


def test_offsets_a_partial_period_and_stray_samples(rng):
    u, y = records(rng, n_periods=5)
    u, y = u[:, :-100] + 40 + 0.01 * rng.normal(size=u[:, :-100].shape), y[:, :-100] - 1e4
    u[0, 300, 0], y[0, 900, 0] = 0, 0
    before = u.copy(), y.copy()
    frf = ms.measure_frf(u, y, DT)
    assert (frf.measurement.period, frf.measurement.n_periods) == (PERIOD, (4,))
    assert sum("1 stray sample" in note for note in frf.measurement.notes) == 2
    np.testing.assert_allclose(frf.omega, omega_of(BINS))
    np.testing.assert_allclose(frf.measurement.input_amplitude, np.sqrt(2 / 60), rtol=0.02)
    np.testing.assert_array_equal((u, y), before)
    assert_right(frf, Plant())


@pytest.mark.parametrize("sample", [100, 2 * PERIOD - 1])
def test_a_stray_sample_in_one_of_two_periods(rng, sample):
    u, y = records(rng, n_periods=2)
    expected = ms.measure_frf(u, y, DT)
    u[0, sample] += 3
    np.testing.assert_allclose(ms.measure_frf(u, y, DT).response, expected.response)


@pytest.mark.parametrize("n_periods", [2, 6])
def test_drift_is_removed(rng, n_periods):
    u, y = records(rng, n_periods=n_periods)
    frf = ms.measure_frf(u, y + 0.01 * np.arange(u.shape[1])[None, :, None], DT, noise="colored")
    assert frf.measurement.notes == ("Removed a steady drift from y.",)
    assert_right(frf, Plant())


def test_records_of_unequal_length(rng):
    u, y = records(rng, 2, m=4, n_periods=9)
    ends = [9 * PERIOD, PERIOD + 20, 700, 5 * PERIOD]
    frf = ms.measure_frf(*([x[:n] for x, n in zip(z, ends, strict=True)] for z in (u, y)), DT)
    assert frf.measurement.n_periods == (9, 1, 2, 5) and frf.exact
    np.testing.assert_allclose(np.diag(frf.noise_cov), 0.02**2, rtol=0.1)
    assert_right(frf, Plant(2))


def test_unit_axes_and_lists_may_be_dropped(rng):
    u, y = records(rng, m=2)
    both, first = ms.measure_frf(u, y, DT), ms.measure_frf(u[:1], y[:1], DT)
    for pair, expected in [
        ((u[..., 0], y[..., 0]), both),
        ((u.tolist(), list(y)), both),
        ((u[0, :, 0].tolist(), y[0].tolist()), first),
    ]:
        np.testing.assert_allclose(ms.measure_frf(*pair, DT).response, expected.response)


def test_slower_transients_cost_more_periods(rng):
    skipped = []
    for radius in (0.9, 0.99, 0.996):
        u, plant = lab.multisine(rng, n_periods=24), Plant(radius=radius)
        y = plant.from_rest(u) + 0.02 * rng.normal(size=u.shape)
        frf = ms.measure_frf(u, y, DT, noise="auto")
        skipped.append(frf.measurement.skipped_periods)
        assert frf.measurement.transient == "dropped"
        assert_right(frf, plant)
    assert 1 == skipped[0] < skipped[1] < skipped[2] < 16


@pytest.mark.parametrize(
    ("bins", "n_periods"), [(BINS, 2), (BINS, 1), (BINS[::3], 1), (np.arange(1, 128), 1)]
)
def test_short_records_have_their_transient_estimated(rng, bins, n_periods):
    u, plant = lab.multisine(rng, n_periods=n_periods, bins=bins), Plant(radius=0.97)
    y = plant.from_rest(u) + 1e-3 * rng.normal(size=u.shape)
    frf = ms.measure_frf(u, y, DT, period=PERIOD, noise="colored")
    raw = ms.measure_frf(u, y, DT, period=PERIOD, noise="colored", skip_periods=0)
    errors = [np.linalg.norm(f.response - plant.response(f.omega)) for f in (frf, raw)]
    assert (frf.measurement.transient, raw.measurement.transient) == ("estimated", "none")
    assert errors[0] < errors[1] / 20 and not frf.exact


def test_the_way_with_a_transient_can_be_chosen(rng):
    u = lab.multisine(rng, n_periods=2)
    y = Plant().from_rest(u) + 0.01 * rng.normal(size=u.shape)
    with pytest.warns(UserWarning, match="may last into the last period"):
        slow = Plant(radius=0.99).from_rest(u)
        ms.measure_frf(u, slow, DT, transient="drop", noise="colored")
    frf = ms.measure_frf(u, y, DT, transient="drop")
    assert frf.measurement.n_periods == (1,)
    assert_right(frf, Plant())
    frf = ms.measure_frf(*records(rng), DT, transient="estimate")
    assert frf.measurement.transient == "estimated"
    assert_right(frf, Plant())


def test_white_noise_is_put_to_the_test(rng):
    u, y = records(rng)
    assert ms.measure_frf(u, y, DT, noise="auto").measurement.noise == "white"
    y += 0.2 * lab.colored(rng, y.shape)
    with pytest.warns(UserWarning, match="not white"):
        frf = ms.measure_frf(u, y, DT)
    assert not frf.exact and "not white" in frf.measurement.notes[0]


def test_distortion_is_told_from_noise(rng):
    u, y = records(rng, m=6)
    linear = ms.measure_frf(u, y, DT, noise="colored")
    y += 0.1 * u**2
    with pytest.warns(UserWarning, match="Nonlinear distortion"):
        frf = ms.measure_frf(u, y, DT, noise="colored")
    np.testing.assert_allclose(frf.measurement.noise_std, linear.std)
    assert np.median(frf.measurement.distortion_std / frf.std) > 5
    assert np.median(linear.measurement.distortion_std / linear.std) < 0.5


def test_repeats_of_one_signal_say_nothing_of_distortion(rng):
    u = lab.multisine(rng)
    u = np.concatenate([u, u, np.roll(u, 37, axis=1)])
    with pytest.raises(ValueError, match="different random phases"):
        ms.measure_frf(u, u**3 + 0.01 * rng.normal(size=u.shape), DT, noise="total")


def test_a_held_input(rng):
    num, den = [900.0], [1.0, 6.0, 900.0]
    u = lab.multisine(rng, n_periods=10, bins=np.arange(1, 25))
    b, a, _ = scipy.signal.cont2discrete((num, den), DT, method="zoh")
    y = scipy.signal.lfilter(b[0], a, u, axis=1) + 1e-5 * rng.normal(size=u.shape)
    held, plain = (ms.measure_frf(u, y, DT, hold=hold) for hold in (True, False))
    truth = scipy.signal.freqs(num, den, np.asarray(held.omega))[1]
    np.testing.assert_allclose(held.response[:, 0, 0], truth, rtol=1e-3)
    np.testing.assert_allclose(held.std / abs(held.response), plain.std / abs(plain.response))
    assert np.abs(plain.response[:, 0, 0] / truth - 1).max() > 0.25


def test_inputs_that_differ_only_by_noise_are_reported(rng):
    u = lab.multisine(rng, m=2).repeat(2, axis=2)
    y = Plant(2).steady(u) + 0.01 * rng.normal(size=u.shape)
    with pytest.warns(UserWarning, match="nearly dependent"):
        ms.measure_frf(u + 0.01 * rng.normal(size=u.shape), y, DT, noise="colored")


@pytest.mark.parametrize("noise", ["white", "colored", "total", "auto"])
class TestHardInputs:
    def test_channels_a_billion_apart(self, rng, noise):
        u, y = records(rng, 2, m=6)
        u += 0.01 * rng.normal(size=u.shape)
        a, b = np.array([1e-5, 1e4]), np.array([1e3, 1e-6])
        frf, plain = (ms.measure_frf(*z, DT, noise=noise) for z in [(u * a, y * b), (u, y)])
        scale = np.outer(b, 1 / a)[None]
        np.testing.assert_allclose(frf.response / scale, plain.response, rtol=1e-9)
        np.testing.assert_allclose(frf.std / scale, plain.std, rtol=1e-6)

    def test_an_output_that_is_all_zero(self, rng, noise):
        u, y = records(rng, m=3)
        frf = ms.measure_frf(u, np.concatenate([y, 0 * y], axis=2), DT, noise=noise)
        assert not frf.response[:, 1].any() and (frf.std[:, 1] < 1e-12).all()
        np.testing.assert_allclose(frf.response[:, :1], ms.measure_frf(u, y, DT).response)
        assert np.mean(frf.std[:, 0]) == pytest.approx(0.02 * np.sqrt(120 / 3072), rel=0.15)

    def test_a_single_sine(self, rng, noise):
        frf = ms.measure_frf(*records(rng, m=12, bins=[7]), DT, noise=noise)
        np.testing.assert_allclose(frf.omega, omega_of([7]))
        assert_right(frf, Plant())

    def test_four_decades(self, rng, noise):
        bins = np.round(ms.frequency_grid(1, 1e4, 1, spacing="log") / (2 * np.pi)).astype(int)
        u, y = records(rng, m=2, n_periods=2, bins=bins, period=2**15, amplitude=bins**-0.5)
        frf = ms.measure_frf(u, y, DT, noise=noise)
        np.testing.assert_allclose(frf.omega, omega_of(bins, 2**15))
        assert_right(frf, Plant())

    @pytest.mark.parametrize("n_periods", [1, 3])
    def test_no_noise(self, rng, noise, n_periods):
        frf = ms.measure_frf(*records(rng, 2, 0.0, m=4, n_periods=n_periods), DT, noise=noise)
        np.testing.assert_allclose(frf.response, Plant(2).response(omega_of(BINS)), atol=1e-12)
        assert (frf.std > 0).all() and (frf.std < 1e-12).all() and frf.measurement.notes == ()

    def test_one_period(self, rng, noise):
        frf = ms.measure_frf(*records(rng, n_periods=1, bins=np.r_[3:100:3, 100]), DT, noise=noise)
        assert frf.measurement.period == PERIOD and frf.measurement.distortion_std is None
        assert_right(frf, Plant())


def with_nan(x):
    x = x.copy()
    x[1, 5, 0] = np.nan
    return x


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, y: {"y": with_nan(y)}, r"experiment 1 of y holds NaN.*\(5, 0\)"),
        (lambda u, y: {"y": y.swapaxes(1, 2)}, "swapped"),
        (lambda u, y: {"u": u.swapaxes(0, 1)}, "swapped"),
        (lambda u, y: {"y": y[:, 1:]}, "same experiments and samples"),
        (lambda u, y: {"y": [y[0], y[1, :, :1]]}, "same channels"),
        (lambda u, y: {"u": u[:1], "y": y[:1]}, "too few experiments"),
        (lambda u, y: {"u": u[[0, 0]]}, "linearly dependent"),
        (lambda u, y: {"u": u * [1, 0]}, "dependent or zero"),
        (lambda u, y: {"u": 0 * u + 1}, "constant"),
        (lambda u, y: {"u": np.random.default_rng(0).normal(size=u.shape)}, "not periodic"),
        (lambda u, y: {"u": ms.design_multisine([1.0, 2.1], 2)}, "not periodic"),
        (lambda u, y: {"span": (50, 60)}, "lasts 10.24 s"),
        (lambda u, y: {"span": 3}, r"\(start, stop\) in seconds"),
        (lambda u, y: {"interference": False}, "interference must be one of"),
        (lambda u, y: {"u": ms.design_multisine([1.0], 2), "period": 256}, "does not repeat"),
        (lambda u, y: {"u": ms.design_multisine([1.0], 3)}, "3 experiments"),
        (lambda u, y: {"reference": u[:, :, :1]}, "one for each"),
        (lambda u, y: {"period": 200}, "not periodic in 200 samples"),
        (lambda u, y: {"period": 2.56}, "in samples"),
        (lambda u, y: {"period": 5000}, "at least one whole period"),
        (lambda u, y: {"skip_periods": 4}, "skip fewer"),
        (lambda u, y: {"lines": [1.0, 2.0]}, "in Hz"),
        (lambda u, y: {"lines": omega_of([5, 251])}, "overlap"),
        (lambda u, y: {"lines": omega_of([5, 100])}, "dependent or zero"),
        (lambda u, y: {"lines": omega_of([5, 250]), "hold": True}, "above the Nyquist"),
        (lambda u, y: {"noise": "pink"}, "noise must be one of"),
        (lambda u, y: {"noise": "total"}, "detection lines"),
        (lambda u, y: {"dt": 0}, "positive"),
    ],
)
def test_bad_input_is_named(rng, change, message):
    u, y = records(rng, 2)
    with pytest.raises(ValueError, match=message):
        ms.measure_frf(**{"u": u, "y": y, "dt": DT} | change(u, y))


def test_tracing_is_refused(rng):
    u, y = records(rng)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda y: ms.measure_frf(u, y, DT))(y)


def test_single_precision(rng):
    u, y = (x.astype(np.float32) for x in records(rng, 2))
    with jax.enable_x64(False):
        frf = ms.measure_frf(u, y, DT, noise="colored")
        assert frf.response.dtype == np.complex64
        assert_right(frf, Plant(2))

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import msjax as ms
from tests import laboratory as lab
from tests import plants
from tests.laboratory import DT, PERIOD

MODEL = plants.two_modes()
U = ms.design_multisine(lab.omega_of(np.arange(1, 30)), 2)
N = 4 * PERIOD


@pytest.fixture(scope="module")
def clean():
    return np.asarray(U.sample(DT, N)), np.asarray(ms.simulate(MODEL, U, DT, N))


def test_the_true_model_leaves_the_noise(clean):
    u, y = clean
    noise = np.random.default_rng(0).normal(size=y.shape) * [0.01, 0.03] * y.std(axis=(0, 1))
    for given in (u + 2, U):
        result = ms.validate(MODEL, given, y + noise + 5, DT)
        np.testing.assert_allclose(result.simulated, y + 5 + noise.mean(axis=1, keepdims=True))
        np.testing.assert_allclose([result.error, result.noise], [[0.01, 0.03]] * 2, rtol=0.06)
        assert result.period == PERIOD and "not white" not in repr(result)


def test_whiteness_is_the_ljung_box_test_and_holds_its_level(clean):
    (u, y), rng = clean, np.random.default_rng(0)
    results = [
        ms.validate(MODEL, u, y + rng.normal(size=y.shape), DT, period=PERIOD) for _ in range(100)
    ]
    assert scipy.stats.kstest(np.ravel([r.whiteness for r in results]), "uniform").pvalue > 0.01
    e = results[0].measured - results[0].simulated
    expected = (e[:, 3:] * e[:, :-3]).sum(axis=(0, 1)) / (e**2).sum(axis=(0, 1))
    np.testing.assert_allclose(results[0].autocorrelation[2], expected)


def test_a_wrong_output_stands_out(clean):
    u, y = clean
    y = y * [1, 1.25] + 1e-3 * y.std() * np.random.default_rng(0).normal(size=y.shape)
    result = ms.validate(MODEL, [u[0], u[1, :600]], [y[0], y[1, :600]], DT)
    assert result.error[0] < 0.01 and result.error[1] == pytest.approx(0.2, rel=0.01)
    assert result.whiteness[1] < 1e-6 and repr(result).count("not white") == 1
    assert [len(x) for x in result.simulated] == [N, 2 * PERIOD]


def test_lines_above_nyquist_and_dc():
    u = ms.design_multisine(lab.omega_of([3, 250, 260]), 2, offset=1.0)
    y = np.asarray(ms.simulate(MODEL, u, DT, N))
    assert (ms.validate(MODEL, u, y, DT).error < 1e-10).all()
    assert (ms.validate(MODEL, u, y + y.std(), DT).error > 0.5).all()


def test_a_held_input_from_rest():
    num, den = [900.0], [1.0, 12.0, 900.0]
    u = lab.multisine(np.random.default_rng(0), n_periods=6, bins=np.arange(1, 25))[0, :, 0]
    y = scipy.signal.lsim((num, den), u, DT * np.arange(len(u)), interp=False)[1]
    held, plain = (
        ms.validate(ms.TransferFunction(num, den), u, y, DT, hold=h) for h in (True, False)
    )
    assert held.skipped_periods > 0 and held.error < 1e-3 and plain.error > 0.1


@pytest.mark.parametrize("den", [[1, 2, 100], [1, 3, 0], [1, 0, 0], [1, 2, -1]], ids=str)
def test_an_input_that_is_not_periodic(den):
    time = DT * np.arange(1000)
    u = np.sin(0.1 * np.pi * time) ** 2 * (0.3 + np.sin(time**2))
    y = scipy.signal.lsim(([5.0], den), u, time, X0=[0.1, -0.2])[1]
    right, wrong = (ms.validate(ms.TransferFunction([k], den), u, y, DT) for k in (5.0, 6.0))
    assert right.period is None and right.error < 1e-3 and wrong.error > 10 * right.error


def test_an_output_that_is_all_zero(clean):
    model = ms.TransferFunction([[1.0], [0.0]], [1.0, 1.0])
    result = ms.validate(model, clean[0][:, :, 0], clean[1] * [1, 0], DT)
    assert result.error[1] == 0 and "zero" in repr(result)


def test_bad_input_is_named(clean):
    u, y = clean
    with pytest.raises(ValueError, match=r"\(outputs, inputs\)"):
        ms.validate(MODEL, u, y[:, :, :1], DT)
    with pytest.raises(ValueError, match="expected a model"):
        ms.validate(u, u, y, DT)
    with pytest.raises(ValueError, match="not periodic in 100"):
        ms.validate(MODEL, u, y, DT, period=100, skip_periods=0)

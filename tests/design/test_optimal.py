import numpy as np
import optax
import pytest
import scipy.optimize

import msjax as ms
from tests import reference
from tests.plants import leaky_aliased_experiment, two_modes

COV = np.array([[0.04, 0.015], [0.015, 0.02]])
LAG = ms.MatrixFraction([1.0], [2.0])
DT = 2 * np.pi / 64  # 128 samples hold whole periods of the multiples of 0.5 rad/s


def power(u):
    offset = 0 if u.offset is None else np.mean(np.asarray(u.offset) ** 2, axis=0)
    return (np.asarray(u.amplitude) ** 2).sum(axis=1).mean(axis=0) / 2 + offset


def test_information_matches_the_paper_with_leakage_and_aliasing():
    (u, dt, n), model = leaky_aliased_experiment(), two_modes(delay=0.05)
    slopes = np.asarray(ms.jacobian(model, [0, *np.asarray(u.omega)]))
    weight = np.kron(np.linalg.inv(COV), reference.z_matrix(u, dt, n, 0.3))
    expected = (slopes.conj().T @ weight @ slopes).real
    actual = ms.fisher_information(model, u, dt, n, COV, t0=0.3)
    np.testing.assert_allclose(actual, expected, atol=1e-10 * expected.max())


@pytest.mark.mostly_slow("1.0-5.0-None")
@pytest.mark.parametrize(("a", "start", "optimizer"), [(1.0, 5.0, None), (0.3, 0.2, optax.lbfgs())])
def test_finds_the_papers_best_frequency(a, start, optimizer):
    u = ms.optimize_multisine(
        LAG.with_theta([a, 2]), ms.Multisine(start, 1, 0), 0.1, 600, 0.64,
        criterion=lambda cov: cov[0, 0], frequencies="free", optimizer=optimizer,
        steps=30 if optimizer else 1000,
    )  # fmt: skip
    assert float(u.omega[0]) == pytest.approx(1 / (2**0.5 * a), rel=1e-4)
    assert float(u.amplitude[0, 0, 0]) == pytest.approx(1)


@pytest.mark.parametrize("criterion", "ADE")
def test_amplitudes_match_scipy(criterion):
    omega = np.array([0.5, 1, 2, 4])
    size = {"A": np.trace, "D": np.linalg.det, "E": lambda c: np.linalg.eigvalsh(c)[-1]}[criterion]
    lag = 1 / (1 + 1j * np.array([0, *omega]))
    slopes = np.stack([-2j * np.array([0, *omega]) * lag**2, lag])

    def value(shares):
        return np.log(size(np.linalg.inv((slopes * shares @ slopes.conj().T).real)))

    budget = scipy.optimize.LinearConstraint(np.ones(5), 1, 1)
    best = scipy.optimize.minimize(
        value, np.full(5, 0.2), bounds=[(0.002, 1)] * 5, constraints=budget, tol=1e-13
    )
    start = ms.design_multisine(omega, offset=0.5)
    u = ms.optimize_multisine(LAG, start, DT, 128, 0.1, criterion=criterion, rms=1)
    shares = np.concatenate([np.ravel(u.offset) ** 2, np.ravel(u.amplitude) ** 2 / 2])
    assert shares.sum() == pytest.approx(1) and shares.min() >= 0.002 * (1 - 1e-12)
    assert value(shares) == pytest.approx(best.fun, abs=1e-4)


@pytest.mark.mostly_slow("bins")
@pytest.mark.parametrize("frequencies", ["fixed", "free", "bins"])
def test_a_mimo_design_keeps_its_power_and_the_assumptions(frequencies):
    """The model is redundant, and the last line is aliased."""
    start = ms.design_multisine([0.6, 1.7, 4.4, 5.6, 12.2, 50.7], 2, rms=[1, 3], offset=0.2)
    u = ms.optimize_multisine(two_modes(), start, DT, 128, COV, frequencies=frequencies)
    check = ms.check_experiment(u, DT, 128)
    assert check and check.coherence.max() < 1e-12 and u.omega[-1] > np.pi / DT
    assert check.leakage_free == (frequencies == "bins")
    np.testing.assert_allclose(power(u), power(start))
    free = np.delete(np.arange(12), [8, 10])
    matrices = np.array([ms.fisher_information(two_modes(), v, DT, 128, COV) for v in (start, u)])
    before, after = np.linalg.slogdet(matrices[:, free][:, :, free])[1]
    gain = np.exp((after - before) / 10)
    assert gain > (1.2 if frequencies == "fixed" else 10)


def test_lines_stay_in_the_band_and_a_bin_apart():
    start = ms.design_multisine([3, 5, 9])
    u = ms.optimize_multisine(LAG, start, DT, 128, 0.1, frequencies="bins", band=(1.8, 20))
    assert u.omega[0] == pytest.approx(2) and (np.diff(u.omega) > 0.499).all()


def test_an_unfinished_design_warns():
    with pytest.warns(UserWarning, match="not settled"):
        ms.optimize_multisine(LAG, ms.design_multisine([1, 9, 20]), DT, 128, 0.1, steps=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "G"}, "criterion must be"),
        ({"criterion": lambda cov: cov}, "one real number"),
        ({"frequencies": True}, "frequencies must be"),
        ({"band": (1, 2)}, "band limits lines that move"),
        ({"frequencies": "free", "band": (1, 1.6)}, "do not fit in the band"),
        ({"floor": 0}, "floor must be above 0"),
        ({"rms": [1, 2]}, "rms must be one number"),
        ({"model": ms.StateSpace(-1, 1, 2), "criterion": "A"}, "only 3 combinations of the 4"),
    ],
)
def test_bad_input_is_named(options, message):
    given = {"model": LAG, "u": ms.design_multisine([1, 9, 20]), "dt": DT, "n_samples": 128}
    with pytest.raises(ValueError, match=message):
        ms.optimize_multisine(**{**given, **options}, noise_cov=0.1)

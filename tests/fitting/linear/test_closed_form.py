import jax
import numpy as np
import pytest

import msjax as ms


def random_frf(n_y, n_u, omega, seed=0):
    values = np.random.default_rng(seed).normal(size=(len(omega), n_y, n_u, 2)) @ [1, 1j]
    values = np.where(np.equal(omega, 0)[:, None, None], values.real, values)
    return ms.FRF.from_response(omega, values, std=1)


def assert_interpolates(model, frf):
    den, num = np.asarray(model.den), np.asarray(model.num)
    for omega, expected in zip(np.asarray(frf.omega), np.asarray(frf.response), strict=True):
        D = np.eye(len(expected)) + sum(d * (1j * omega) ** (k + 1) for k, d in enumerate(den))
        N = sum(n * (1j * omega) ** k for k, n in enumerate(num))
        np.testing.assert_allclose(np.linalg.solve(D, N), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("n_y", "n_u", "omega", "n_den", "n_num", "free"),
    [(1, 1, [0, 1, 2], 3, 3, 2), (2, 2, [0, 1, 2], 2, 2, 0), (3, 2, [0.5, 3], 2, 2, 4)],
)
def test_the_family_is_the_papers(n_y, n_u, omega, n_den, n_num, free):
    frf = random_frf(n_y, n_u, omega)
    stacked = np.asarray(frf.stacked())
    s = np.repeat(np.outer(omega, [-1j, 1j]).ravel()[int(omega[0] == 0) :], n_u)[:, None]
    ones = np.tile(np.eye(n_u), (len(s) // n_u, 1))
    J = np.hstack(
        [-(s**k) * stacked for k in range(1, n_den + 1)] + [s**k * ones for k in range(n_num + 1)]
    )
    family = ms.interpolate_lmfd(frf, n_den, n_num)
    least, K = np.linalg.pinv(J) @ stacked, np.asarray(family.kernel)
    assert K.shape == (J.shape[1], free) and K.dtype == float
    np.testing.assert_allclose(family.model.theta, least.T.ravel(), atol=1e-10)
    np.testing.assert_allclose(J @ K, 0, atol=1e-12)
    np.testing.assert_allclose(K.T @ K, np.eye(free), atol=1e-12)
    for size in (0.01, 1, 100):
        L = size * np.random.default_rng(1).normal(size=(free, n_y))
        np.testing.assert_allclose(family.member(L).theta, (least + K @ L).T.ravel(), atol=1e-10)
        assert_interpolates(family.member(L), frf)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_any_unit_of_frequency(unit):
    frf = random_frf(1, 1, unit * np.array([0, 1, 2]))
    family = ms.interpolate_lmfd(frf, 3, 3)
    assert_interpolates(family.model, frf)
    assert_interpolates(family.with_zeros(["den[2]", "num[3]"]), frf)


def test_the_explicit_formulas_of_cases_1_and_2():
    omega, g = 0.7, 1.3 - 0.9j
    frf = ms.FRF.from_response([omega], [g])
    case_1 = [-g.imag / (omega * g.real), abs(g) ** 2 / g.real]
    np.testing.assert_allclose(ms.interpolate_lmfd(frf, 1, 0).model.theta, case_1)
    family = ms.interpolate_lmfd(frf, 1, 1)
    K = np.asarray(family.kernel)[:, 0]
    np.testing.assert_allclose(K / K[2], [1 / g.real, -omega * g.imag / g.real, 1])
    np.testing.assert_allclose(family.with_zeros("num[1]").theta, [*case_1, 0])
    no_dc_gain = [g.real / (omega * g.imag), 0, abs(g) ** 2 / (omega * g.imag)]
    np.testing.assert_allclose(family.with_zeros("num[0]").theta, no_dc_gain)


def test_zeros_may_differ_between_outputs():
    frf, zeros = random_frf(3, 2, [0.5, 3]), ["num[2]", "den[1,0,1]", "den[0,0,2]"]
    family = ms.interpolate_lmfd(frf, 2, 2)
    model = family.with_zeros(zeros)
    den, num = np.asarray(model.den), np.asarray(model.num)
    assert not num[2].any() and den[1, 0, 1] == den[0, 0, 2] == 0 and den[:, 1:].all()
    assert_interpolates(model, frf)


def test_a_bad_lane_is_nan_and_derivatives_are_right():
    def member(g):
        frf = ms.FRF.from_response([1.0], (g[0] + 1j * g[1])[None], std=1)
        return ms.interpolate_lmfd(frf, 1, 1).member(0.5).theta

    g, step = np.array([1.3, -0.9]), np.array([1e-6, 0])
    lanes = np.stack([g, g + step, g - step, 0 * g + np.nan])
    values, slopes = jax.jit(jax.vmap(lambda g: (member(g), jax.jacrev(member)(g))))(lanes)
    values = np.asarray(values)
    np.testing.assert_allclose(slopes[0, :, 0], (values[1] - values[2]) / 2e-6, atol=1e-8)
    assert np.isnan(values[3]).all()


def test_refusals():
    s = 1j * np.array([0, 1, 2])
    first_order = ms.FRF.from_response(s.imag, 2 / (s + 1))
    family = ms.interpolate_lmfd(random_frf(1, 1, [0, 1, 2]), 3, 3)
    for call, message in [
        (lambda: ms.interpolate_lmfd(first_order, 1, 0), "overconstrained.*5 real.*only 2"),
        (lambda: ms.interpolate_lmfd(first_order, 2, 2), "loses row rank"),
        (lambda: ms.interpolate_lmfd(ms.FRF.from_response([0.7], [1j]), 1, 0), "loses row rank"),
        (lambda: ms.interpolate_lmfd(first_order, -1, 9), "n_den must be at least 0"),
        (lambda: family.member([1, 2, 3]), r"must be \(free, outputs\) = \(2, 1\)"),
        (lambda: family.member([1j, 0]), "must be real"),
        (lambda: family.with_zeros("den"), "3 zeros.*can spare 2"),
        (lambda: family.with_zeros("num[0]"), "no member"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

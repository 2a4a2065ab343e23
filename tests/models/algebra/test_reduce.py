import control
import numpy as np
import pytest

import msjax as ms
from tests.systems import assert_close, random_system, twin


def largest_error(first, second, omega):
    return np.linalg.norm(first.response(omega) - second.response(omega), 2, axis=(1, 2)).max()


def test_it_is_no_worse_than_balred_and_reports_its_error():
    rng = np.random.default_rng(0)
    for _ in range(25):
        G = random_system(rng, *rng.integers(1, 4, 2), rng.integers(6, 16))
        order = rng.integers(1, len(G.A))
        small = ms.reduce(G, order)
        error = control.linfnorm(twin(G) - twin(small))[0]
        theirs = [control.balred(twin(G), order, method) for method in ("truncate", "matchdc")]
        assert error <= 1.005 * min(control.linfnorm(twin(G) - x)[0] for x in theirs)
        assert len(small.A) == order and small.reduction.error == pytest.approx(error, rel=5e-3)
        assert_close(small.reduction.hankel_values, control.hsvd(twin(G)), 1e-6)
        assert_close(ms.reduce(G, order, method="match_dc").dc_gain(), G.dc_gain())
        assert_close(ms.reduce(G, order, method="truncate")(1j), theirs[0](1j, squeeze=False), 1e-6)


def test_it_keeps_unstable_poles_integrators_delays_and_names():
    stable = random_system(np.random.default_rng(1), 1, 2, 8)
    rest = ms.TransferFunction([[[1, 1, 2], [0, 3, 1]]], np.poly([0, 0, 2]))
    whole = stable + rest
    G = ms.StateSpace(whole.A, whole.B, whole.C, whole.D, [[0.1, 0.3]]).with_names(["a", "b"], "c")
    small = ms.reduce(G, 7)
    poles = np.asarray(small.poles())
    assert_close(poles[poles.real > -1e-6], [0, 0, 2], 1e-6)
    assert small.inputs == ("a", "b") and (small.delay == G.delay).all()
    omega = np.geomspace(0.01, 1e3, 20_000)
    assert largest_error(G, small, omega) == pytest.approx(small.reduction.error, rel=0.01)
    assert "reduced with an error" in repr(small) and (2 * small).reduction is None
    with pytest.raises(ValueError, match="at least 3"):
        ms.reduce(G, 2)


def test_a_band_keeps_a_weak_mode_in_place_of_a_strong_one():
    G = ms.Modal([1, 10, 100], 0.02, [1, 0.1, 1], [1, 0.1, 1])
    omega = np.linspace(7, 14, 5000)
    plain, weighted = ms.reduce(G, 2), ms.reduce(G, 2, band=(7, 14))
    assert abs(weighted.poles()[0]) == pytest.approx(10, rel=0.02) and weighted.poles()[0].real < 0
    error = largest_error(G, weighted, omega)
    assert error < 0.1 * largest_error(G, plain, omega)
    assert error == pytest.approx(weighted.reduction.error, rel=1e-3)


def test_needless_states_go_and_a_high_order_changes_nothing():
    G = random_system(np.random.default_rng(2), 2, 2, 4)
    twice = ms.reduce(G + G, 6)
    assert len(twice.A) == 4 and twice.reduction.relative_error < 1e-10
    assert (ms.reduce(G, 9).A == G.A).all() and ms.reduce(G, 0).A.shape == (0, 0)

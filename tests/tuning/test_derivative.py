"""The derivative of a tuned result, against tuning again and against python-control."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms

TF = ms.TransferFunction


def lag(time=1.0):
    return TF([1.0], jnp.stack([time, 1.0]), delay=0.5)


def integral_time(loop):
    return 1 / loop.controller.num[0, 0, -1]


CASES = {
    "the plant": lambda p: ms.tune(lag(p), "pi", {"S": 1.6}),
    "a limit": lambda p: ms.tune(lag(), "pi", {"S": 1.6 * p}),
    "the timing": lambda p: ms.tune(lag(), "pi", {"S": 1.6}, dt=0.1 * p, latency=0.05 * p),
    "one of two plants": lambda p: ms.tune([lag(p), lag(0.7)], "pi", {"S": 1.6}),
    "a function": lambda p: ms.tune(lag(p), "pi", {"S": 1.4}, integral_time),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_value_and_the_gains_move_as_tuning_again_moves_them(case):
    def result(p):
        tuned = CASES[case](p)
        return jnp.r_[tuned.value, tuned.gains["kp"].ravel(), tuned.gains["ki"].ravel()]

    found, slopes = jax.jacrev(result)(1.0), (result(1.05) - result(0.95)) / 0.1
    assert found[0] == pytest.approx(float(slopes[0]), rel=0.01, abs=0.01 * (case == "a function"))
    # A search that ends within 10⁻⁶ of a smooth optimum has the gains to about 10⁻³.
    np.testing.assert_allclose(found[1:], slopes[1:], atol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:connect")
def test_an_h_infinity_optimum_has_the_derivative_of_mixsyn():
    def theirs(mass):
        weights = control.tf([0.5, 1], [1, 0.01]), control.tf(0.1, 1)
        return control.mixsyn(control.tf(1, [mass, 2, 1]), *weights)[2][0]

    def ours(mass):
        weights = {"S": TF([0.5, 1], [1, 0.01]), "KS": 0.1}
        return ms.tune(TF([1.0], jnp.stack([mass, 2.0, 1.0])), 3, objective=weights).value

    assert jax.grad(ours)(1.0) == pytest.approx((theirs(1.01) - theirs(0.99)) / 0.02, rel=0.02)


def test_it_is_refused_under_jit_and_where_the_limits_are_broken():
    with pytest.raises(ValueError, match="outside jit and vmap"):
        jax.jit(lambda p: CASES["the plant"](p).value)(1.0)
    with pytest.raises(ValueError, match=r"no derivative here.*NOT met"):
        jax.grad(lambda p: ms.tune(lag(p), "pi", {"S": 0.9}, restarts=0).value)(1.0)

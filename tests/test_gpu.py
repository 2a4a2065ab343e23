"""Every kernel and its gradient lowers for CUDA, with no call to the host. No GPU is needed."""

import inspect

import jax
import jax.numpy as jnp
import pytest

import msjax as ms
from tests.kernels import KERNELS, WHOLE

# Most of their code is lowered in any case, with `fit`, `identify` and `Loop`.
SLOW = ("fit ", "fit_", "propagate", "h2_norm", "hinf_norm", "step_response", "spectral_abscissa")


def lowered(function):
    return jax.jit(function).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * x.startswith(SLOW)) for x in KERNELS]
)
def test_lowers_for_cuda(name):
    def total(x):
        leaves = jax.tree.leaves(KERNELS[name](x))
        return sum(jnp.real(y).sum() for y in leaves if jnp.issubdtype(y.dtype, jnp.inexact))

    text = lowered(jax.value_and_grad(total))
    assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize("name", ["estimate_frf", "sample_frf", "fit modal", "fit state_space"])
def test_matrix_products_ask_for_full_precision(name):
    products = [line for line in lowered(KERNELS[name]).splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_identify_needs_no_eigenvalues_which_a_gpu_leaves_to_the_host():
    def cost(x):
        data = ms.FRF.from_response(WHOLE, x * jnp.ones((5, 2, 2)), x)
        return ms.identify(data, 3, delay="inputs").model.response(1.0).real.sum()

    text = lowered(jax.value_and_grad(cost))
    assert not any(word in text for word in ("callback", "lapack", "hybrid", "geev"))
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_no_kernel_is_left_out():
    functions = {name: getattr(ms, name) for name in ms.__all__}
    documented = {n: f.__doc__ for n, f in functions.items() if inspect.isfunction(f)}
    kernels = {name for name, doc in documented.items() if "a kernel: it works" in doc}
    assert len(kernels) > 30 and kernels <= {*KERNELS, "identify"}

"""Under `vmap`, every kernel and its gradient lowers for CUDA with no serial step or host call.

No GPU is needed. `make gpu` goes further, and compiles them.
"""

import inspect

import jax
import jax.numpy as jnp
import pytest

import msjax as ms
from msjax.studies.moments import Grid
from msjax.studies.reduction import reduce_runs
from msjax.transforms import programs
from tests.kernels import KERNELS, LARGE
from tools.gpu.serial import forbidden

# Most of their code is lowered in any case, with `fit` and `Loop`.
SLOW = ("fit ", "fit_", "propagate", "h2_norm", "hinf_norm", "step_response", "spectral_abscissa")
SLOW += ("Loop on a cover",)


@pytest.fixture(scope="module", autouse=True)
def as_if_on_a_gpu():
    """What was traced for one backend must not be reused for the other."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield
    jax.clear_caches()


def lowered(function):
    traced = jax.jit(jax.vmap(function)).trace(jnp.ones(3))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def with_gradient(kernel):
    def total(x):
        leaves = jax.tree.leaves(kernel(x))
        return sum(jnp.real(y).sum() for y in leaves if jnp.issubdtype(y.dtype, jnp.inexact))

    return lambda x: (kernel(x), jax.grad(total)(x))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * x.startswith(SLOW)) for x in KERNELS]
)
def test_no_kernel_or_gradient_has_a_serial_step(name):
    assert forbidden(lowered(with_gradient(KERNELS[name]))) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_nor_has_a_large_one(name):
    assert forbidden(lowered(with_gradient(LARGE[name]))) == []


@pytest.mark.parametrize(
    ("function", "finding"),
    [
        (lambda x: jnp.linalg.eigvals(x * jnp.eye(3)), "eig"),
        (lambda x: jnp.linalg.svd(x * jnp.eye(33, 5), compute_uv=False), "SVD of 33×5"),
        (lambda x: jnp.zeros(9, complex).at[jnp.array([1, 4])].set(x), "scatter"),
    ],
)
def test_each_kind_of_serial_step_is_found(function, finding):
    assert finding in " ".join(forbidden(lowered(function)))


@pytest.mark.parametrize(
    "name", ["estimate_frf", "sample_frf", "fit modal", "fit state_space", "poles", "identify"]
)
def test_matrix_products_ask_for_full_precision(name):
    text = lowered((KERNELS | LARGE)[name])
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_nor_has_a_batch_in_groups_or_its_summary():
    def trial(x):
        return [jax.lax.while_loop(lambda z: abs(z) < 9, lambda z: z * (1 + 1j), x + 0j), x > 0]

    program, constants = programs.trace(trial, jnp.ones(()), lambda _: None)
    grid = Grid(jnp.zeros(2), jnp.ones(2), jnp.ones(2), jnp.ones((2, 3)), 99)

    def summarised(lanes):
        results = program.batch(program.shared(*constants), lanes, 32, False)
        return reduce_runs([x[None] for x in results], 200, grid)

    text = jax.jit(summarised).trace(jnp.ones(256)).lower(lowering_platforms=("cuda",)).as_text()
    assert "scatter" in text and forbidden(text) == []


def test_no_kernel_is_left_out():
    functions = {name: getattr(ms, name) for name in ms.__all__}
    documented = {n: f.__doc__ for n, f in functions.items() if inspect.isfunction(f)}
    kernels = {name for name, doc in documented.items() if "a kernel: it works" in doc}
    assert len(kernels) > 30 and kernels <= {*KERNELS, *LARGE}

"""`fit` from an identified model, and from a user's own large state space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests.plants import bode_data, random_system, two_modes

OMEGA = np.geomspace(0.5, 25, 50)
RIGID = {"rigid_output_shapes": [[1.0, 0.7]], "rigid_input_shapes": [[0.9, -0.4]]}


@pytest.fixture(scope="module")
def free_body():
    frf = bode_data(two_modes(**RIGID, delay=0.05), OMEGA, 0.02)
    return frf, ms.identify(frf, 6, rigid_body=1, delay=True)


def assert_same_fit(one, other, rtol=1e-4):
    assert one.converged and one.dof == other.dof
    np.testing.assert_allclose(one.cost, other.cost, rtol=1e-7)
    np.testing.assert_allclose(one.modes()[1:], other.modes()[1:], rtol=rtol)
    np.testing.assert_allclose(ms.response_std(one, 2.0), ms.response_std(other, 2.0), rtol=rtol)


@pytest.mark.mostly_slow("sections")
@pytest.mark.parametrize("options", [{}, {"bounds": {"C": (-1e9, 1e9)}}], ids=["sections", "dense"])
def test_a_refit_keeps_the_poles_at_zero_and_the_missing_feedthrough(free_body, options):
    frf, found = free_body
    again = ms.fit(frf, found.model.with_theta(1.01 * found.model.theta), **options)
    assert type(again.model) is ms.StateSpace and not again.model.D.any()
    assert (again.modes().pole[:2] == 0).all()
    assert_same_fit(again, found)


@pytest.mark.parametrize("structure", ["state_space", "modal", "transfer_function"])
def test_a_refit_to_an_unstable_plant_stays_stable(structure):
    def data(damping):
        return bode_data(ms.Modal([3.0], damping, [[1.0]], [[1.0]]), OMEGA, 0.3)

    found = ms.identify(data(0.005), 2, structure=structure, feedthrough=False)
    assert ms.identify(data(-0.005), 2, stable=False).modes().damping[0] < 0
    assert ms.fit(data(-0.005), found.model).modes().damping[0] > 0


def test_a_transfer_function_keeps_its_integrator():
    frf = bode_data(ms.TransferFunction([3, 9], [1, 0.6, 9, 0]), OMEGA, 0.02)
    found = ms.identify(frf, 3, structure="transfer_function", integrators=1)
    again = ms.fit(frf, found.model)
    assert again.model.den[-1] == 0 and again.dof == found.dof
    np.testing.assert_allclose(again.covariance, found.covariance, rtol=1e-4)


def test_a_model_built_anew_is_free_of_the_holds():
    plant = ms.TransferFunction([1.0], [1, 1])
    model = ms.identify(bode_data(plant, OMEGA, 0.01), 1).model
    other = bode_data(ms.TransferFunction([0.5, 1.5], [1, 1]), OMEGA, 0.01)
    assert ms.fit(other, model).model.D == 0
    assert (
        pytest.approx(0.5, 0.02) == ms.fit(other, ms.StateSpace(model.A, model.B, model.C)).model.D
    )


@pytest.mark.slow
def test_a_users_dense_state_space_stays_in_its_basis_with_the_errors_of_a_dense_fit():
    rng = np.random.default_rng(3)
    blocks, T = random_system(rng, 5, 2, 2, band=(1, 15)), rng.normal(size=(5, 5))
    A, B, C = T @ blocks.A @ np.linalg.inv(T), T @ blocks.B, blocks.C @ np.linalg.inv(T)
    plant = ms.StateSpace(A, B, C, blocks.D)
    u = ms.design_multisine(np.pi / 4 * np.arange(1, 30), 2)
    frf = ms.sample_frf(0, plant, u, 0.1, 800, [[2e-3, 1e-3], [1e-3, 3e-3]])
    fast, dense = (ms.fit(frf, plant, fixed="D", bounds=x) for x in (None, (-1e9, 1e9)))
    assert fast._spread.directions is not None and dense._spread.directions is None
    assert_same_fit(fast, dense)
    assert (fast.model.D == plant.D).all() and (fast.undetermined == dense.undetermined).all()
    assert np.abs(fast.model.A - A).max() < 0.05 * np.abs(A).max()
    # Every route to the uncertainty of a response: the covariance, directions and draws.
    slopes, std = ms.jacobian(fast.model, [2.0]), np.asarray(ms.response_std(dense, 2.0)[0])
    variance = ((slopes @ fast.covariance) * slopes.conj()).real.sum(axis=1).reshape(2, 2, 2)[:, 1]
    np.testing.assert_allclose(np.sqrt(variance), std, rtol=1e-4)
    np.testing.assert_allclose(ms.propagate(fast, lambda m: m.response(2.0)[0]).std, std, rtol=1e-4)
    draws = np.asarray(ms.sample_models(0, fast, 2000).response(2.0))[:, 0]
    np.testing.assert_allclose(draws.std(axis=0), std, rtol=4 / np.sqrt(2 * 2000))


@pytest.mark.slow
def test_gradients_through_a_refit(free_body):
    frf, found = free_body
    changes = np.random.default_rng(1).normal(size=(2, *frf.response.shape))

    def loss(x):
        data = ms.FRF.from_response(
            OMEGA, frf.response + x[0] * changes[0], jnp.exp(x[1] * changes[1])
        )
        start = found.model.with_theta(found.model.theta.at[-1].add(x[2] / 100))
        return jnp.abs(ms.fit(data, start, fixed="delay").model.response(2.0)).sum()

    both, x = jax.jit(jax.value_and_grad(loss)), np.array([0.2, 0.1, 0.3])
    expected = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(x)[1], expected, rtol=1e-5)


def test_many_outputs_keep_their_errors_apart():
    rng = np.random.default_rng(0)
    plant = ms.Modal([3, 8], 0.05, rng.normal(size=(2, 300)), [[1.0], [1.0]])
    fit = ms.identify(bode_data(plant, OMEGA, 0.05), 4, structure="modal", feedthrough=False)
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) < len(plant.theta) ** 2 / 5
    z = np.asarray((fit.model.output_shapes - plant.output_shapes).ravel() / fit.std[4:-2])
    assert fit.dof == 2 * 50 * 300 - 604 and z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 600))


@pytest.mark.slow
def test_bounds_that_leave_no_room_for_a_hold_replace_it():
    frf = bode_data(ms.TransferFunction([9.0], [1, 0.6, 9], delay=0.05), OMEGA, 0.02)
    model = ms.identify(frf, 2, delay=True, feedthrough=False).model
    assert 0.1 <= ms.fit(frf, model, bounds={"D": (0.1, 0.2)}).model.D[0, 0] <= 0.2
    assert ms.fit(frf, model, bounds={"D": (-0.1, 0.2)}).model.D[0, 0] == 0
    assert ms.fit(frf, model, bounds={"delay": (-0.2, -0.1)}).model.delay == pytest.approx(-0.1)


@pytest.mark.slow
def test_real_poles_of_two_blocks_can_meet_and_turn_complex():
    plant = ms.TransferFunction([400], np.polymul(np.polymul([1, 0.2, 4], [1, 0.5, 36]), [1, 3]))
    frf = bode_data(plant, np.linspace(0.3, 10, 60), 0.01, 1)
    start = ms.StateSpace(*scipy.signal.tf2ss([400], np.poly([-2, -2, -3, -6, -6])))
    assert ms.fit(frf, start).cost <= ms.ml_cost(frf, plant)

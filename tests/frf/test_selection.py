import jax
import numpy as np
import pytest

import msjax as ms
from tests.frf.test_zippered import COV, DT, OMEGA, PLANT

LINES = OMEGA[::6]


def measured(kind):
    if kind == "bode":
        return ms.FRF.from_response(LINES, PLANT.response(LINES), abs(PLANT.response(LINES)) / 50)
    u = ms.design_multisine(LINES, 2, n_experiments=3, rms=[1, 3], zippered=kind == "zippered")
    if kind == "unequal":
        phases = np.random.default_rng(0).uniform(0, 6, u.phase.shape)
        u = ms.Multisine(u.omega, u.amplitude, phases)
    n = 1000 if kind == "whole periods" else 83
    return ms.estimate_frf(u, ms.simulate(PLANT, u, DT, n, noise_cov=COV, key=0), DT, noise_cov=COV)


@pytest.mark.parametrize("kind", ["bode", "whole periods", "leakage", "unequal", "zippered"])
@pytest.mark.parametrize(("outputs", "inputs"), [(None, None), ([1], None), ([1, 0], 1)])
def test_a_part_has_the_same_part_of_the_covariance(kind, outputs, inputs):
    frf = measured(kind)
    part = frf.select(LINES[[2, 8]], outputs, inputs)
    lines = np.flatnonzero(np.isin(frf.omega, part.omega))
    assert set(lines) == set(range(2, 9)) or (kind == "zippered" and list(lines) == [3, 5, 7])
    at = np.ix_(lines, *(np.arange(2) if x is None else np.ravel(x) for x in (outputs, inputs)))
    np.testing.assert_array_equal(part.response, np.asarray(frf.response)[at])
    np.testing.assert_allclose(part.std, np.asarray(frf.std)[at])
    # The covariance runs over outputs, lines, the sign of the frequency, and inputs.
    index = np.arange(len(frf.omega) * 8).reshape(2, -1, 2, 2)[
        np.ix_(at[1].flat, lines, [0, 1], at[2].flat)
    ]
    whole = np.asarray(frf.covariance())[np.ix_(index.flat, index.flat)]
    np.testing.assert_allclose(part.covariance(), whole, atol=1e-12)


def test_channels_go_by_name_and_a_wrong_choice_is_explained(tmp_path):
    (tmp_path / "a.csv").write_text("f (Hz),re tip,im tip,re root,im root\n1,1,2,3,4\n2,5,6,7,8\n")
    frf = ms.read_frf(tmp_path / "a.csv")
    assert frf.select(outputs="root").outputs == ("root",)
    np.testing.assert_array_equal(np.ravel(frf.select((7, np.inf), "root").response), [7 + 8j])
    for options, message in (
        ({"band": (1, 2)}, "which is 1 to 2 Hz"),
        ({"band": (9, 2)}, "lowest, highest"),
        ({"outputs": "middle"}, "'tip', 'root'"),
        ({"outputs": [0, 0]}, "none twice"),
    ):
        with pytest.raises(ValueError, match=message):
            frf.select(**options)


def test_channels_of_a_measured_frf_are_picked_under_jit():
    u = ms.design_multisine(LINES, 2)
    frf = ms.measure_frf(u, ms.simulate(PLANT, u, DT, 3000, noise_cov=COV, key=0), DT)
    part = jax.jit(lambda frf: frf.select(outputs=[1]))(frf)
    np.testing.assert_allclose(part.std, frf.std[:, 1:])

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal

import msjax as ms
from tests import plants

OMEGA = np.array([0.3, 2.9, 8.1, 20.0])
MODELS = {
    "state space": lambda delay=None: plants.random_system(
        np.random.default_rng(2), 3, 2, 3, delay=delay
    ),
    "modal": lambda delay=None: plants.two_modes(delay=delay),
    "SISO": lambda delay=None: ms.TransferFunction([0.0, 3e-16, 1e-15], [2.0, 1.0, 9.0], delay),
    "MIMO": lambda delay=None: ms.TransferFunction(
        np.arange(1.0, 13).reshape(2, 3, 2), [1.0, 1.0, 9.0], delay
    ),
    "fraction": lambda delay=None: ms.MatrixFraction(
        [[[0.5, 0.1], [0.0, 0.2]]], [[[1.0], [2.0]]], delay
    ),
}


def by_control(system):
    return np.moveaxis(system(1j * OMEGA, squeeze=False), -1, 0)


def by_scipy(system):
    if isinstance(system, scipy.signal.TransferFunction):
        return scipy.signal.freqresp(system, OMEGA)[1][:, None, None]
    return by_control(control.ss(system.A, system.B, system.C, system.D))


LIBRARIES = {
    "control": (ms.to_control, ms.from_control, by_control),
    "scipy": (ms.to_scipy, ms.from_scipy, by_scipy),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", MODELS)
def test_the_response_survives_both_ways_and_a_delay_is_never_dropped(name, library):
    export, back, evaluate = LIBRARIES[library]
    model, delayed = MODELS[name](), MODELS[name](0.05)
    expected = np.asarray(model.response(OMEGA))
    np.testing.assert_allclose(evaluate(export(model)), expected, rtol=1e-11)
    np.testing.assert_allclose(back(export(model)).response(OMEGA), expected, rtol=1e-11)
    assert back(export(model), delay=0.05).delay == 0.05
    with pytest.raises(ValueError, match=r"delay of 0\.05 s.*pade="):
        export(delayed)
    lag = np.exp(-0.05j * OMEGA)[:, None, None]
    np.testing.assert_allclose(evaluate(export(delayed, pade=6)), expected * lag, rtol=1e-9)


@pytest.mark.parametrize("order", [1, 4, 16])
def test_pade_is_that_of_python_control(order):
    ours = ms.to_control(ms.StateSpace(-1.0, 0.0, 0.0, 1.0, delay=0.7), pade=order)
    theirs = control.tf(*control.pade(0.7, order))
    np.testing.assert_allclose(by_control(ours), by_control(theirs), rtol=1e-8)


def test_frequency_response_data_both_ways():
    model = MODELS["state space"](0.05)
    data = ms.to_control(model, omega=OMEGA)
    frf = ms.from_control(data)
    np.testing.assert_array_equal(frf.response, model.response(OMEGA))
    np.testing.assert_array_equal(by_control(ms.to_control(frf)), frf.response)


@pytest.mark.parametrize("library", LIBRARIES)
def test_discrete_systems_go_out_and_come_back(library):
    export, back, _ = LIBRARIES[library]
    discrete = ms.discretize(MODELS["modal"](0.25), 0.1)
    system = export(discrete)
    assert system.dt == 0.1
    np.testing.assert_array_equal(system.A, discrete.A)
    for found, expected in zip(back(system), discrete, strict=True):
        np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="expected"):
        back(np.eye(2))


def test_mat_files(tmp_path):
    def saved(result):
        ms.save_mat(tmp_path / "x.mat", result)
        return scipy.io.loadmat(tmp_path / "x.mat")

    model = ms.TransferFunction([[3.0], [1.0]], [1.0, 1.0, 9.0], 0.05)
    frf = ms.FRF.from_response(OMEGA, model.response(OMEGA), 0.01)
    fit = ms.fit(frf, model)
    file = saved(fit)
    lag = np.exp(-1j * OMEGA * file["delay"].item())[:, None, None]
    for system in (
        control.ss(*(file[name] for name in "ABCD")),
        control.tf([[x[0][0]] for x in file["num"]], [[file["den"][0]]] * 2),
    ):
        np.testing.assert_allclose(by_control(system) * lag, frf.response, rtol=1e-9)
    np.testing.assert_array_equal(file["covariance"], fit.covariance)
    assert file["mode_frequency"].item() == pytest.approx(3.0)
    np.testing.assert_array_equal(saved(frf)["response"][1, 0], frf.response[:, 1, 0])
    assert saved(ms.discretize(fit, 0.1))["Ts"] == 0.1
    u = ms.design_multisine(OMEGA, 2)
    np.testing.assert_array_equal(saved(u)["phase"], u.phase)


@pytest.mark.parametrize(
    ("name", "delays"), [("output_delay", [[0.0], [0.03]]), ("input_delay", [[0.02, 0.01]])]
)
def test_delays_by_channel_survive_export(tmp_path, name, delays):
    model = ms.TransferFunction([[[1], [2]], [[0.5], [1]]], [1, 1, 4], delay=delays)
    for system in (ms.to_scipy(model, pade=4), ms.to_control(model, pade=4)):
        rational = ms.StateSpace(system.A, system.B, system.C, system.D)
        np.testing.assert_allclose(plants.transfer(rational)(3j), model.response(3.0)[0], rtol=1e-9)
    ms.save_mat(tmp_path / "model.mat", model)
    saved = scipy.io.loadmat(tmp_path / "model.mat")
    assert "delay" not in saved and saved[name].ravel().tolist() == np.ravel(delays).tolist()

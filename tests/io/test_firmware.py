"""The C file, compiled, and the sections do what `simulate` does."""

import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests.firmware import Compiled

DT, TF = 0.01, ms.TransferFunction


def digital(model, method="tustin"):
    return ms.discretize(model, DT, method)


def random_system(seed, n=6, n_u=2, n_y=3):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= 0.97 / abs(np.linalg.eigvals(A)).max()
    B, C, D = (rng.normal(size=x) for x in [(n, n_y), (n_u, n), (n_u, n_y)])
    return ms.DiscreteSystem(A, 1e20 * B, 1e-20 * C, D * (seed % 2), DT)


PID = digital(TF([0.3, 2.0, 3.0], [0.05, 1, 0]))
SYSTEMS = {
    "PID": PID,
    "diagonal PI": digital(TF(np.eye(2)[:, :, None] * np.array([[[2.0, 3.0]]]), [1, 0])),
    "MIMO": random_system(1),
    "strictly proper": random_system(2),
    "delayed": digital(TF([1], [1, 2, 30], delay=0.03), "zoh"),
    "a gain": digital(TF([2.0], [1])),
}


def errors_for(system, n=500):
    return np.random.default_rng(0).normal(size=(n, np.shape(system.D)[1]))


def compiled(folder, system, precision="double", **options):
    ms.write_c(path := folder / "controller.c", system, precision=precision, **options)
    dtype = np.float32 if precision == "float" else np.float64
    return Compiled(path, len(system.D), dtype, options.get("name", "controller"))


@pytest.mark.parametrize(("precision", "within"), [("double", 1e-12), ("float", 1e-5)])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_c_file_matches_simulate_to_rounding(tmp_path, name, precision, within):
    system = SYSTEMS[name]
    program, errors = compiled(tmp_path, system, precision), errors_for(system)
    expected, found = ms.simulate(system, errors, DT), program.run(errors)
    np.testing.assert_allclose(found, expected, atol=within * abs(expected).max())
    program.reset()
    assert (program.run(errors) == found).all()


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_sections_match_simulate(name):
    system = SYSTEMS[name]
    errors, expected = errors_for(system), ms.simulate(system, errors_for(system), DT)
    found = [sum(map(scipy.signal.sosfilt, row, errors.T)) for row in ms.to_sos(system)]
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-9 * abs(expected).max())


def test_the_loop_recovers_from_a_limit_that_would_wind_a_plain_controller_up(tmp_path):
    def response(step):
        y, outputs, commands = 0.0, [], []
        for k in range(3000):
            commands.append(step([(5.0 if k < 2000 else 0.5) - y])[0])
            y += (1 - np.exp(-DT)) * (commands[-1] - y)
            outputs.append(y)
        return np.array(outputs), np.array(commands)

    (tmp_path / "plain").mkdir()
    limited = compiled(tmp_path, PID, output_limits=(-0.7, 1.1), precision="float")
    plain = compiled(tmp_path / "plain", PID)
    y, u = response(limited.step)
    assert float(u.min()) >= -0.7 and 1.0999 < float(u.max()) <= 1.1
    assert abs(y[2400:] - 0.5).max() < 0.03
    assert response(lambda e: plain.step(e).clip(-0.7, 1.1))[0][2400:].min() > 1


@pytest.mark.parametrize("model", [TF([3], [1, 0]), TF([1, 2], [1, -1]), TF([1, 2, 1], [1, 0, 0])])
def test_the_state_stays_bounded_at_a_limit(tmp_path, model):
    program = compiled(tmp_path, digital(model), output_limits=(None, 1))
    program.run(np.ones((3000, 1)))
    before = program.state.copy()
    assert (program.run(np.ones((3000, 1))) == 1).all() and program.status == 1
    np.testing.assert_allclose(program.state, before, atol=1e-4)


def test_a_sample_that_is_not_finite_changes_nothing(tmp_path):
    program, errors = compiled(tmp_path, PID), errors_for(PID, 20)
    expected, found = ms.simulate(PID, errors, DT), program.run(errors[:10])
    for bad in (np.nan, np.inf):
        assert program.step([bad]) == found[-1] and program.status == -1
    np.testing.assert_allclose(program.run(errors[10:]), expected[10:])


def test_a_float_integrates_errors_far_below_its_rounding(tmp_path):
    program = compiled(tmp_path, digital(TF([1], [1, 0])), "float")
    start = program.run([[100.0], [0.0]])[-1]
    assert program.run(np.full((20_000, 1), 1e-6))[-1] - start == pytest.approx(2e-4, rel=0.01)


def test_it_warns_if_rounding_moves_the_controller_or_the_loop(tmp_path):
    """As one polynomial in z, three slow poles need more digits than a float has."""
    poles = np.exp(-DT * np.array([0.3, 0.5, 0.7]))
    system = ms.DiscreteSystem(*scipy.signal.tf2ss([(1 - poles).prod()], np.poly(poles)), DT)
    for given, words in [(system, "response"), (ms.Loop(TF([1], [1, 1]), system), "loop")]:
        with pytest.warns(UserWarning, match=f'Rounding to float.*{words}.*precision="double"'):
            ms.write_c(tmp_path / "a.c", given)
        ms.write_c(tmp_path / "a.c", given, precision="double")


def test_names_stay_text(tmp_path):
    names = ['*/ "; int x; \\', "??/\n#error 力 $name %s\\0"]
    system = SYSTEMS["diagonal PI"].with_names(inputs=names, outputs=["a", "b"])
    program = compiled(tmp_path, system, name="mirror_2")
    assert program.names("error", 2) == names and program.names("command", 2) == ["a", "b"]


def test_bad_arguments_are_named_and_nothing_is_written(tmp_path):
    for system, options, words in [
        (TF([1], [1, 1]), {}, "must be digital"),
        (PID, {"name": "a; int b"}, "a letter and then"),
        (PID, {"precision": "half"}, '"float" or "double"'),
        (PID, {"output_limits": (1, -1)}, "below its highest"),
        (PID, {"output_limits": (np.nan, 1)}, "below its highest"),
        (PID, {"output_limits": 5}, r"\(lowest, highest\)"),
        (PID * 1e90, {}, "too large for a float"),
    ]:
        with pytest.raises(ValueError, match=words):
            ms.write_c(tmp_path / "a.c", system, **options)
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="share an unstable pole"):
        ms.to_sos(digital(ms.StateSpace([[1.0]], [[1.0, 1.0]], [[1.0]])))


def test_a_loop_that_cannot_recover_from_its_limits_is_warned_of(tmp_path):
    """A gain of 3 holds the plant only while more than a third of the command gets through."""
    loop = ms.Loop(TF([1], [1, -1]), digital(TF([3.0], [1])))
    ms.write_c(tmp_path / "free.c", loop)
    with pytest.warns(UserWarning, match="command 0 asks for 5 times the limit"):
        ms.write_c(tmp_path / "limited.c", loop, output_limits=(-1, 1))
    ms.write_c(tmp_path / "lag.c", ms.Loop(TF([1], [1, 1]), PID), output_limits=(-1, 1))


def test_an_unstable_loop_is_refused():
    with pytest.raises(ValueError, match=r"unstable.*loop\.controller"):
        ms.to_sos(ms.Loop(TF([1], [1, -1]), digital(TF([0.5], [1]))))

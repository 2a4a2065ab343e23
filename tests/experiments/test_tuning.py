"""The studies of the tuner, at sizes that a test can afford."""

import numpy as np
import pytest

import msjax as ms
from experiments import mirror, mirror_control
from experiments.tuning import mixed_sensitivity, under_modelled, wood_berry

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_mirror_keeps_its_promise_on_the_test_records(data_dir):
    frf = mirror.measure("auto")
    tuned = mirror_control.tune(ms.cover(ms.identify(frf, 28, delay=True), frf))
    test = mirror_control.averaged(mirror.measure("auto", part="test"))
    omega = np.asarray(test.omega)
    late = np.exp(-1j * omega / mirror.RATE)[:, None, None]
    loop = late * test.response @ tuned.digital.response(omega)
    S = np.linalg.norm(np.linalg.inv(np.eye(3)[None] + loop), 2, axis=(1, 2))
    assert tuned.met and len(tuned.digital.A) == 12
    assert mirror_control.measured_loop(test, tuned.digital).stable
    assert S.max() <= 2 and omega[np.argmax(S > 0.5**0.5)] > 2 * np.pi * 180


@pytest.mark.parametrize(("diagonal", "best"), [(False, 2.27), (True, 12.85)])
def test_wood_and_berrys_column(diagonal, best):
    tuned, s = wood_berry.tuned(diagonal), 1j * np.geomspace(1e-4, 1e3, 50_000)[:, None, None]
    kp, ki, kd = (np.asarray(tuned.gains[x])[None] for x in ("kp", "ki", "kd"))
    K = kp + ki / s + kd * s / (wood_berry.FILTER * s + 1)
    G = wood_berry.GAINS[None] * np.exp(-s * wood_berry.DELAYS) / (wood_berry.LAGS * s + 1)
    S = np.linalg.inv(np.eye(2)[None] + G @ K)
    for name, values in {"S": S, "T": G @ K @ S, "KS": K @ S}.items():
        assert np.linalg.norm(values, 2, axis=(1, 2)).max() <= wood_berry.LIMITS[name]
    assert tuned.met and tuned.loop.stable and wood_berry.cost(ki[0]) < best


@pytest.mark.parametrize("seed", [0, 1, 4, 11])
def test_mixed_sensitivity_reaches_mixsyn(seed):
    _, theirs, _, ours, _ = mixed_sensitivity.compare(seed)
    assert ours == pytest.approx(theirs, rel=0.03)


def test_a_cover_keeps_the_limit_where_the_fit_does_not():
    found = np.array([under_modelled.trial(seed, ("fit", "cover")) for seed in range(12)])
    met, peaks, _ = found.T
    kept = (peaks <= under_modelled.LIMITS["S"]).sum(axis=1)
    # At a rate of 95 %, more than 3 misses in 12 have a chance of 0.2 %.
    assert met.all() and kept[1] >= 9 > kept[0]

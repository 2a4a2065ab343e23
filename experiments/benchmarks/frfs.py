"""FRF estimates. Each contender gets NumPy arrays in the layout that it prefers."""

from dataclasses import dataclass

import jax
import numpy as np

import msjax as ms


@dataclass(frozen=True)
class Records:
    u: ms.Multisine
    y: np.ndarray
    period: int | None = None

    @property
    def bins(self):
        return np.round(np.asarray(self.u.omega) * self.period / (2 * np.pi)).astype(int)

    def by_period(self, records):
        """(experiments, periods, samples, channels)."""
        return np.reshape(records, (len(records), -1, self.period, records.shape[-1]))

    def inputs(self):
        return np.array(self.u.sample(1.0, self.y.shape[1]))


def periodic(n_periods=16, n_lines=3000, period=8192):
    u = ms.design_multisine(2 * np.pi * np.arange(1, n_lines + 1) / period, 4, n_experiments=8)
    return Records(u, _outputs(u, 8, n_periods * period), period)


def leaky(n_samples=20_000):
    u = ms.design_multisine(np.linspace(0.02, 2.9, 200), 2)
    return Records(u, _outputs(u, 2, n_samples))


def _outputs(u, n_y, n_samples):
    rng = np.random.default_rng(0)
    plant = ms.Modal([0.3, 1, 2], 0.05, rng.normal(size=(3, n_y)), rng.normal(size=(3, u.n_inputs)))
    return np.array(ms.simulate(plant, u, 1.0, n_samples, noise_cov=0.01, key=0))


def with_estimate_frf(records):
    return lambda: jax.block_until_ready(ms.estimate_frf(records.u, records.y, 1.0)).response


def with_measure_frf(records):
    """From the sampled input, with its checks for transients, stray samples and colour."""
    u = records.inputs()
    return lambda: ms.measure_frf(u, records.y, 1.0, period=records.period).response


def with_pyfrf(records):
    """Each period is one measurement. It gives the FRF alone, and no noise covariance."""
    import pyFRF

    u, y = (
        np.ascontiguousarray(records.by_period(x).swapaxes(2, 3)).reshape(
            -1, x.shape[2], records.period
        )
        for x in (records.inputs(), records.y)
    )

    def run():
        frf = pyFRF.FRF(1, u, y, resp_type="d", window="none", copy=False)
        return frf.get_H1().transpose(2, 0, 1)[records.bins]

    return run


def with_best_linear_approximation(records):
    import best_linear_approximation as bla

    u = np.ascontiguousarray(records.by_period(records.inputs())[:, 0].transpose(1, 2, 0))
    y = np.ascontiguousarray(records.by_period(records.y).transpose(2, 3, 0, 1))

    def run():
        estimate = bla.robust.known_input(u, y, 1.0, records.bins, show_warnings=False)
        assert estimate.G.noise.cov is not None
        return estimate.G.value

    return run


def with_lstsq(records):
    """The real regressor is built before the clock starts."""
    u, (m, n, n_y) = records.u, records.y.shape
    omega, amplitude, phase = map(np.asarray, (u.omega, u.amplitude, u.phase))
    angle = np.outer(np.arange(n), omega)[None, :, :, None] + phase[:, None]
    regressor = np.stack([np.cos(angle), -np.sin(angle)], axis=2) * amplitude[:, None, None]
    regressor = regressor.reshape(m * n, -1)

    def run():
        solution = np.linalg.lstsq(regressor, records.y.reshape(-1, n_y), rcond=None)[0]
        real, imaginary = solution.reshape(2, len(omega), -1, n_y).swapaxes(2, 3)
        return real + 1j * imaginary

    return run


def agreement(records, ours, theirs):
    gap = np.abs(ours - theirs).max() / np.abs(ours).max()
    return gap < 1e-9, f"to {gap:.0e}"

"""`fig_example`: the law of â₁ in case 1, where two parameters meet one line."""

import numpy as np
from scipy import integrate, stats

import msjax as ms

A1, B0, SIGMA, OMEGA = 1.0, 2.0, 0.8, 2**-0.5
# Ten samples a period. The paper asks only for whole periods, on which the law is the same.
DT = 2 * np.pi / OMEGA / 10
G0 = B0 / (1j * A1 * OMEGA + 1)


def experiment():
    """The true system and the input."""
    return ms.MatrixFraction([A1], [B0]), ms.Multisine([OMEGA], 1, -np.pi / 2)


def measure(key, n):
    """The FRF from one simulated record."""
    plant, u = experiment()
    y = ms.simulate(plant, u, DT, n, t0=DT, noise_cov=SIGMA**2, key=key)
    return ms.estimate_frf(u, y, DT, t0=DT, noise_cov=SIGMA**2)


def estimates(sizes, runs):
    """â₁ by the closed form, as (record lengths, runs)."""

    def trial(key, n):
        return ms.interpolate_lmfd(measure(key, n), 1, 0).model.theta[0]

    return ms.monte_carlo(trial, 0, runs, over={"n": sizes})


def approximate_variance(n):
    """Equation `approxnormal`."""
    return 2 * SIGMA**2 * (1 + (A1 * OMEGA) ** 2) ** 3 / (n * OMEGA**2 * B0**2)


def exact_density(a, n):
    """Of −Im Ĝ / (ω Re Ĝ), a ratio of independent normal variables."""
    spread = SIGMA * np.sqrt(2 / n)
    top, bottom, ratio = -G0.imag / spread, G0.real / spread, OMEGA * np.asarray(a)
    # Along the line of this slope, the distance from the origin is normal with mean `along`.
    length = np.hypot(1, ratio)
    along, across = (bottom + ratio * top) / length, (top - ratio * bottom) / length
    mean_distance = along * (2 * stats.norm.cdf(along) - 1) + 2 * stats.norm.pdf(along)
    return OMEGA * stats.norm.pdf(across) * mean_distance / length**2


def distances(draws, n):
    """The largest gap between the empirical distribution and the exact and the normal one."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 20_001)[1:-1]
    grid = np.tan(angle)
    exact = integrate.cumulative_trapezoid(exact_density(grid, n) * (1 + grid**2), angle, initial=0)
    laws = lambda a: np.interp(a, grid, exact), stats.norm(A1, approximate_variance(n) ** 0.5).cdf
    return [stats.ks_1samp(draws, law).statistic for law in laws]


def report(figure, runs=200_000):
    edges, sizes = np.linspace(-0.2, 2.8, 101), (20, 60)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, n, draws in zip(panels, sizes, estimates(sizes, runs), strict=True):
        variance = approximate_variance(n)
        density = np.histogram(draws, edges)[0] / (runs * np.diff(edges))
        axes.stairs(density, edges, fill=True, color="0.8", label=f"{runs:,} runs")
        axes.plot(edges, stats.norm.pdf(edges, A1, variance**0.5), "C3--", label="normal")
        axes.plot(edges, exact_density(edges, n), "C0", label="exact")
        axes.set(xlabel="$\\hat a_1$", title=f"N = {n}")
        exact, normal = distances(draws, n)
        yield (
            f"N = {n}: approximate variance {variance:.3f}; Kolmogorov distance {exact:.4f} to "
            f"the exact law, {normal:.4f} to the normal one"
        )
    figure.axes[0].set_ylabel("density")
    figure.axes[0].legend()

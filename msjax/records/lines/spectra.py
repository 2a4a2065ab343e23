"""The averaged spectra of periodic records, and the response that they give at each line."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from msjax._linalg import adjoint, diagonal, inverse
from msjax.frf.noise.whitener import right_inverse
from msjax.records.evidence import ROUNDING, limit
from msjax.records.lines.line_detection import find_lines
from msjax.records.lines.named_lines import fold_lines
from msjax.records.timing.periods import Periods
from msjax.records.timing.stretches import NotPeriodicError
from msjax.signals.conditions import dependence_threshold
from msjax.signals.pattern import Pattern, own_input, zipper_of

# Inputs are zippered if at _MIN_OWNED_SHARE of the lines all but one have below
# _MAX_CROSSTALK_POWER of their usual power. Tried: at half, 25 % of crosstalk is refused.
_MAX_CROSSTALK_POWER, _MIN_OWNED_SHARE = 0.1, 0.95


@dataclass(frozen=True)
class Spectra:
    """DFTs of the mean period, (bins, channels, experiments), in which white noise keeps its Σ.

    Attributes:
        omega: the lines, in the order of `bins`, which ascend.
        mirrored: the lines whose bin has their conjugate, because of aliasing.
        empty: the bins between DC and Nyquist that are neither excited nor disturbed.
        aside: the bins that were set aside as interference.
        owners: (lines, n_u) flags, if each line has one input of its own; otherwise None.
        crosstalk: the RMS of the other inputs at such lines, relative; 0 if noise explains it.
        noisy_input: the inputs vary between periods or, given one period, fill the empty bins.
        clean_input: the inputs contain nothing but the lines and an offset.
    """

    u: np.ndarray
    y: np.ndarray
    drive: np.ndarray
    omega: np.ndarray
    bins: np.ndarray
    mirrored: np.ndarray
    empty: np.ndarray
    noisy_input: bool
    clean_input: bool
    aside: np.ndarray
    owners: np.ndarray | None = None
    crosstalk: float = 0.0

    @property
    def pattern(self) -> Pattern | None:
        """The entries that are measured, in the order of `bins`."""
        return None if self.owners is None else zipper_of(self.owners)

    def without(self, bins: np.ndarray) -> "Spectra":
        """A copy with `bins` set aside, whether they are lines or empty bins."""
        keep = ~np.isin(self.bins, bins)
        return replace(
            self, omega=self.omega[keep], bins=self.bins[keep], mirrored=self.mirrored[keep],
            empty=np.setdiff1d(self.empty, bins), aside=np.union1d(self.aside, bins).astype(int),
            owners=None if self.owners is None else self.owners[keep],
        )  # fmt: skip


@dataclass(frozen=True)
class Solution:
    """G at each line, with `error · right` as noisy as one bin of one experiment.

    Attributes:
        right: (lines, n_u, r), where the rank r is n_u, or 1 for zippered inputs.
        back: its `right_inverse`.
        mixing: (lines, r, m), orthonormal rows that span the excitation.
        misfit: (lines, n_y, m), Y − G·U.
    """

    response: np.ndarray
    right: np.ndarray
    back: np.ndarray
    mixing: np.ndarray
    misfit: np.ndarray


def spectra_of(periods: Periods, screened: bool) -> Spectra:
    """Average the periods, transform them, and settle the lines.

    If `screened`, the inputs may have picked up hum.
    """
    period, n_u = periods.period, periods.u[0].shape[2]
    if periods.drive[0].shape[2] != n_u:
        raise ValueError(
            f"reference has {periods.drive[0].shape[2]} channels, but it needs one for each of the "
            f"{n_u} inputs"
        )
    own, repeated = periods.reference is None, max(map(len, periods.u)) > 1
    u, y = _averaged(periods.u, periods.repeats), _averaged(periods.y, False)
    drive = u if own else _averaged(periods.drive, False)
    power, aside = _power(u), np.zeros(0, int)
    driving, omega, excited = power if own else _power(drive), periods.omega, aside
    exact = own and periods.repeats and repeated
    # Refuse an input that was never excited: one whose mean period has no more power than its noise
    # explains, with a margin of 20 % for scatter.
    change = _variation(periods.u) if repeated and not periods.repeats else np.zeros(n_u)
    if (idle := power[1:].sum(axis=0) < 1.2 * change).any() and not idle.all():
        raise ValueError(
            f"input {idle.argmax()} holds nothing but noise, in every experiment: leave that "
            "channel out, or excite it"
        )
    inner = np.arange(1, (period + 1) // 2)
    suspect = periods.suspect(inner) if screened and not exact and periods.periodic else None
    if periods.periodic:
        some = [x[:1] for x in periods.drive] if exact else periods.drive
        excited = find_lines(some, exact=exact, suspect=suspect)
    if omega is None:
        if not len(excited):
            raise NotPeriodicError(
                f"no line of the input stands clear of its noise in a period of {period} samples: "
                "is it the right channel, and was the generator on?"
            )
        omega = excited * (2 * np.pi / (period * periods.dt))
    bins, mirrored = fold_lines(omega, periods.dt, period)
    order = np.argsort(bins)
    unused = np.ones(period // 2 + 1, bool)
    unused[bins] = False
    others = inner[unused[inner]]
    unused[excited] = False
    empty, rounding = inner[unused[inner]], ROUNDING**2 * power[1:].sum(axis=0)
    if repeated:
        noise = change / len(inner)
        noisy = bool((change > rounding).any())
    else:
        noise = power[empty].sum(axis=0) / max(len(empty), 1)
        noisy = bool((power[empty].sum(axis=0) > rounding).any())
    clean = not noisy and bool((power[others].sum(axis=0) <= rounding).all())
    spectra = Spectra(
        u, y, drive, omega[order], bins[order], mirrored[order], empty, noisy, clean, aside
    )
    spectra = _with_owners(spectra, driving, power, noise + rounding, periods)
    silent = power[spectra.bins] <= 1e-8 * rounding
    silent = (silent if spectra.owners is None else silent & spectra.owners).any(axis=1)
    if silent.any():
        raise ValueError(_dependent(spectra.omega[silent]))
    return spectra


def _with_owners(
    spectra: Spectra, driving: np.ndarray, power: np.ndarray, noise: np.ndarray, periods: Periods
) -> Spectra:
    """The spectra with `owners` and `crosstalk` filled in, if the inputs are zippered.

    `driving` and `power` are the (bins, n_u) powers of the drive and of the inputs, and `noise` is
    each input's noise power in one bin.
    """
    _, n_u, m = spectra.u.shape
    if n_u == 1:
        return spectra
    level = driving[spectra.bins]
    level = level * level.sum(axis=0) / np.maximum((level**2).sum(axis=0), 1e-300)
    owners = level >= _MAX_CROSSTALK_POWER * level.max(axis=1, keepdims=True)
    owned = owners.sum(axis=1) == 1
    shared = (owned | periods.suspect(spectra.bins)).mean() < _MIN_OWNED_SHARE
    if shared or not owned.any() or zipper_of(owners[owned]) is None:
        if m < n_u:
            raise ValueError(
                f"too few experiments: {n_u} inputs that share their lines need at least {n_u}, "
                f"but there are {m}. One is enough only if each input keeps to lines of its own "
                "in all of them"
            )
        # Hum reaches the inputs in the same way in every experiment, and so cannot part them.
        bins = spectra.bins[periods.suspect(spectra.bins) & (periods.omega is None)]
        units = (driving[1:].sum(axis=0)[None, :, None] + 1e-300) ** 0.5
        sizes = np.linalg.svd(spectra.drive[bins] / units, compute_uv=False)
        hum = bins[sizes[:, -1] < dependence_threshold() ** 0.5 * sizes[:, 0]]
        return spectra.without(hum) if 0 < 2 * len(hum) < len(spectra.bins) else spectra
    spectra = replace(spectra, owners=owners).without(spectra.bins[~owned])
    level, idle = power[spectra.bins], ~owners[owned]
    # Crosstalk is judged by the upper quartile and not the maximum, as hum may reach a few lines.
    leaked = np.array([np.quantile(x[own], 0.75) for x, own in zip(level.T, idle.T, strict=True)])
    if (leaked <= limit(2) / 2 * noise).all():
        # There is no crosstalk, so set each input to zero at the other inputs' lines. What was
        # measured there is only its sensor's noise, which did not reach the plant.
        spectra.u[spectra.bins] *= ~idle[:, :, None]
        return spectra
    shares = leaked / ((level * ~idle).sum(axis=0) / (~idle).sum(axis=0))
    return replace(spectra, crosstalk=float(shares.max() ** 0.5))


def solve(y: np.ndarray, u: np.ndarray, drive: np.ndarray, spectra: Spectra) -> Solution:
    """G = Y Rᴴ (U Rᴴ)⁻¹ at each line, where R is the drive.

    This is least squares if R is U. Otherwise it is the indirect estimate of Wellstead (1981), with
    the reference as the instrument, which feedback does not bias.
    """
    pattern, own = spectra.pattern, drive is u
    drive = own_input(drive, pattern)
    q, r = np.linalg.qr(adjoint(drive))
    right = u @ q
    dependent = np.abs(diagonal(r)) <= dependence_threshold() * np.linalg.norm(drive, axis=2)
    if not own:
        pivots = np.abs(diagonal(np.linalg.qr(adjoint(own_input(right, pattern)), mode="r")))
        sizes = np.linalg.norm(own_input(u, pattern), axis=2)
        dependent |= pivots <= dependence_threshold() * sizes
    if dependent.any():
        raise ValueError(_dependent(spectra.omega[dependent.any(axis=1)]))
    back = right_inverse(right, pattern)
    response = y @ q @ back
    return Solution(response, right, back, adjoint(q), y - response @ u)


def noise_to_signal(solution: Solution, input_cov: np.ndarray) -> np.ndarray:
    """At each line, the inputs' noise power over their signal power, summed over directions."""
    back = solution.back
    return ((back @ input_cov) * back.conj()).real.sum(axis=(1, 2))


def without_input_bias(solution: Solution, cov: np.ndarray) -> np.ndarray:
    """Least squares over surplus experiments, less the share of noise in Y Uᴴ and U Uᴴ."""
    (_, n_y, m), back = solution.misfit.shape, solution.back
    surplus = m - back.shape[1]
    # Skip the correction at lines where noise is half of the input's power or more, since U Uᴴ less
    # the noise could be singular there.
    safe = surplus * noise_to_signal(solution, cov[:, n_y:, n_y:]) < 0.5
    excess = surplus * cov[:, :, n_y:] * safe[:, None, None]
    shrink = np.eye(back.shape[1]) - back @ excess[:, n_y:] @ adjoint(back)
    pull = (solution.response @ excess[:, n_y:] - excess[:, :n_y]) @ adjoint(back)
    return solution.response + pull @ inverse(shrink) @ back


def _averaged(records: list[np.ndarray], repeats: bool) -> np.ndarray:
    """(bins, channels, experiments): the DFT of each mean period, times √(number of periods)."""
    means = np.stack([(x[0] if repeats else x.mean(axis=0)).T for x in records])
    weights = np.sqrt([len(x) for x in records])[:, None, None]
    return np.ascontiguousarray((scipy.fft.rfft(means, norm="ortho") * weights).T)


def _variation(records: list[np.ndarray]) -> np.ndarray:
    """Each channel's energy that does not repeat, on the scale of a one-sided spectrum."""
    total = np.zeros(records[0].shape[2])
    for x in records:
        change = x[-1] - x[(len(x) - 1) // 2]
        total += len(x) * np.einsum("kc,kc->c", change, change) / 4
    return total


def _power(spectra: np.ndarray) -> np.ndarray:
    """The power (bins, channels) of spectra, summed over the experiments."""
    parts = spectra.view(float)
    return np.einsum("bce,bce->bc", parts, parts)


def _dependent(omega: np.ndarray) -> str:
    more = f" and {len(omega) - 1} more lines" if len(omega) > 1 else ""
    return (
        f"the inputs are linearly dependent or zero at {omega[0]:.6g} rad/s{more}: excite every "
        "input at every line, with phases that vary between experiments, or give each input lines "
        "of its own; design_multisine does either"
    )

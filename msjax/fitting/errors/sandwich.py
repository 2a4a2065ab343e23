"""A covariance from the residual alone, for when the noise model or the structure is wrong.

It is the sandwich H⁻¹·S·H⁻¹ of Huber (1967) and White (1980), where H = JᵀJ and S is the covariance
of the score Jᵀe. S is found by passing scrambled copies of the residual through the fit's linear
influence (a dependent wild bootstrap, Shao 2010), since that needs no Jacobian of a large model.
The scrambling is fixed, so the result is a smooth function of the data.

- Lines are scrambled in blocks as wide as the residual's correlation, which sums their scores.
- A sharp mode rests on few lines, whose residuals the fit has absorbed. Each copy gets that part
  back, and each line borrows the whitened residuals of its neighbours, at its own level.
- What is smooth across the whole band is a bias that every experiment repeats, and is left out.
"""

from typing import Any

import numpy as np

from msjax._arrays import constant, dot, mapped, namespace, repeat
from msjax._linalg import inverse, preconditioned, ridge
from msjax._pair import Pair
from msjax._types import AnyArray
from msjax.fitting.errors.linearised import Linearised
from msjax.fitting.errors.whiteness import Residual
from msjax.frf.noise.weights import Weights, split, unsplit

# Convention: a limit on memory. The copies of the residual are processed _BATCH_SIZE at a time.
# The host takes them singly if they have more than _MOST_LINES lines.
_BATCH_SIZE, _MOST_LINES = 8, 2**15
# There are _BATCHES batches of copies, or _FEWER_BATCHES if the FRF has more than _MANY_VALUES real
# values.
# Derived: k copies leave a standard error uncertain by 1/√(2k), which is 4 % at 256 and 7 % at 96.
_BATCHES, _FEWER_BATCHES = 32, 12
# Convention: a limit on work. An FRF with one entry has this many real values at 4096 lines.
_MANY_VALUES = 2**13
# The error at a line is drawn from the residuals of min(_NEIGHBOURS, _NEIGHBOURHOOD·lines) nearby
# lines. Tried: the standard errors of sharp modes scatter by 12 % around the true ones, by 20 %
# with half the _NEIGHBOURS, and by 8 % with twice as many. From half to twice _NEIGHBOURHOOD, no
# mean standard error moves by more than 4 %.
_NEIGHBOURS, _NEIGHBOURHOOD = 16, 1 / 4
# A block is a run of lines that are turned by the same random phase. It has one line, unless the
# correlation between neighbours exceeds _CORRELATION_SIGMAS standard deviations, and at most
# _WIDEST_BLOCK·lines.
# Tried: from half to twice either value, no mean standard error moves by more than 1 %.
_WIDEST_BLOCK = 1 / 16
_CORRELATION_SIGMAS = 2
# Bias, the smooth part of the residual, is fitted by a + b·ω and by terms 1/(ω − ω₀). The ω₀ lie
# outside the band, at _POLES_ABOVE times the highest line and _POLES_BELOW times the lowest.
# Tried: with the ω₀ about half and twice as far from the band, no mean standard error moves by more
# than 2 %.
_POLES_ABOVE, _POLES_BELOW = (1.06, 1.2, 1.6, 3.0), (0.85, 0.4)
# Bias is removed only if there are _LINES_A_FUNCTION lines for each term that is fitted to it.
# Tried: at half this value, it is removed from an FRF of 16 lines, whose standard errors are then
# another 24 % too small. At twice, nothing changes. If bias is never removed, an unmodelled mode
# above the band makes the standard errors 3.8 times too large.
_LINES_A_FUNCTION = 4
# The bias and the parameters are fitted in turn, _BIAS_SWEEPS times.
# Tried: from half to twice this value, no mean standard error moves by more than 2 %.
_BIAS_SWEEPS = 8
# As a check on rounding, the linearised fit is applied to a change of the response that its own
# parameters made, and should leave nothing. If it leaves more than _MAX_UNFOLLOWED of the sum of
# squares, the sandwich formula is not used.
# Tried: no case changes from half to twice this value.
_MAX_UNFOLLOWED = 0.1
# The whitened residual's variance is modelled as c·(1 + r·shape), where the shape is |G|² or the
# scatter between realisations. r is the likeliest of _PROFILE_RATIOS. In choosing it, each of
# _PROFILE_BANDS bands of lines has its own c, so that the variance may also vary slowly.
# Tried: from half to twice either, no mean standard error moves by more than 5 %.
_PROFILE_RATIOS = np.array([0, 0.003, 0.02, 0.1, 0.5, 3, 100])
_PROFILE_BANDS = 4


def n_draws(n_values: int) -> int:
    return _BATCH_SIZE * (_BATCHES if n_values <= _MANY_VALUES else _FEWER_BATCHES)


def draws(at: Linearised, scatter: Any) -> Any:
    """(`n_draws`, coordinates): errors of the estimate, whose mean square is its covariance.

    They are all zero if rounding has spoilt the influence, as a pole far beyond the band can.
    """
    xp, n_lines, (down, up) = namespace(at.error), len(at.omega), at.weights.roots()
    error, lost = _without_bias(at)
    white, fitted = at._replace(error=error).whitened(down)
    present = split(at.weights.measured(xp.ones_like(white))).real
    level = xp.tile(constant(_profile(white, fitted, scatter, present)), (1, 1, 2))
    width = constant(_block_width(white / level, at.weights, present.mean()))
    rng, count = np.random.default_rng(0), n_draws(error.size)
    neighbours = int(min(_NEIGHBOURS, max(_NEIGHBOURHOOD * n_lines, 2)))
    shifts = np.arange(count + _BATCH_SIZE) % neighbours - neighbours // 2

    def sources(shifts: np.ndarray) -> np.ndarray:
        """The line from which each line takes its residual, reflected at the ends of the band."""
        lines = abs(np.arange(n_lines)[None] + shifts[:, None])
        return np.minimum(lines, 2 * n_lines - 1 - lines)

    def phases(*shape: int) -> Pair:
        angles = 2 * np.pi * rng.random((*shape, n_lines + 1))
        return Pair(np.cos(angles), np.sin(angles)).map(lambda x: x.astype(error.dtype))

    lent = level
    if at.weights.mask is not None:
        # A neighbour that was not measured has a zero residual, so the measured ones are scaled up
        # to keep the variance.
        share = present[..., sources(shifts[:neighbours])].mean(axis=2)
        lent = level * xp.tile(present / xp.sqrt(xp.maximum(share, 1 / neighbours)), (1, 1, 2))

    def scrambled(copies: AnyArray, source: AnyArray, turns: Pair, offsets: AnyArray) -> Any:
        """The influence of one batch, from standardised residuals (1 or batch, signal)."""
        block = (np.arange(n_lines)[None] / width + offsets).astype(np.int32)
        turns = turns.map(lambda x: xp.take_along_axis(x, block, axis=1)[:, None, None])
        moved = split(copies).map(lambda x: _rows_at(x, source))
        return at.maps.influence(mapped(up.weigh, unsplit(moved * turns) * lent[None]))

    if xp is np and n_lines > _MOST_LINES:
        # The fit absorbs next to nothing of so many lines, and the copies are made one by one.
        white /= level
        each = ((sources(x[None]), phases(1), rng.random((1, 1))) for x in shifts[:count])
        return np.concatenate([scrambled(white[None], *x) for x in each])
    source = sources(shifts).reshape(-1, _BATCH_SIZE, n_lines)
    turns = phases(len(source), _BATCH_SIZE)
    offsets = rng.random((len(source), _BATCH_SIZE, 1)).astype(error.dtype)
    first = scrambled((white / level)[None], source[0], turns.map(lambda x: x[0]), offsets[0])
    effects = at.maps.effect(first)
    absorbed = mapped(lambda x: down.weigh(at.weights.weigh(x)), effects)
    # Check for rounding: the linearised fit should explain nearly all of a change of the response
    # that its own parameters made.
    left = at.unexplained(effects[0])
    sound = (left * at.weights.weigh(left)).sum() < _MAX_UNFOLLOWED * (absorbed[0] ** 2).sum()
    copies = (white[None] + absorbed) / level[None]
    batches = source[1:], turns.map(lambda x: x[1:]), offsets[1:] + 0 * width
    found = mapped(lambda batch: scrambled(copies, *batch), batches)
    return xp.where(sound, found.reshape(count, -1) / (1 - lost) ** 0.5, 0)


def _rows_at(copies: AnyArray, source: AnyArray) -> Any:
    """(batch, n_y, n_u, lines): each copy at its own lines."""
    xp = namespace(copies, source)
    if xp is np:
        return np.stack([copies[k % len(copies)][..., lines] for k, lines in enumerate(source)])
    return xp.take_along_axis(copies, source[:, None, None], axis=3)


def _without_bias(at: Linearised) -> tuple[Any, float]:
    """The residual of the model with smooth terms added to each entry.

    Also returns the fraction of the degrees of freedom that these terms use up.
    """
    xp, omega, n = namespace(at.error, at.omega), at.omega / at.omega[-1], len(at.omega)
    stride = 1 if at.weights.mask is None else at.error.shape[1]
    few = n < stride * _LINES_A_FUNCTION * (len(_POLES_ABOVE) + len(_POLES_BELOW) + 2)
    if few or at.raw is not None:
        return at.error, 0.0
    lowest = xp.where(omega > 0, omega, 1).min() * xp.where(omega[0] > 0, 1, -1)
    poles = [*_POLES_ABOVE, *(lowest * x for x in _POLES_BELOW)]
    smooth = xp.stack([1 + 0 * omega, omega, *(1 / (omega - pole) for pole in poles)])
    weight = xp.exp(at.weights.mean_log((0, 1)) / 2)[None]
    weight = weight / weight.max()
    basis = preconditioned(constant(smooth * weight)[None])[0][0, :, :n]
    basis = constant(basis / weight)
    functions = xp.concatenate([xp.pad(basis, ((0, 0), x)) for x in [(0, n), (n, 0)]])
    gram = constant(at.weights).gram(functions, at.error.shape[1])
    gram = gram.reshape(len(gram), *(len(functions) * gram.shape[2],) * 2)
    identity = np.eye(gram.shape[1], dtype=gram.dtype)[None]
    inverted = inverse(gram * (1 + ridge(gram) * identity) + identity * (gram == 0))

    def sweep(error: AnyArray) -> Any:
        sums = dot(at.weights.weigh(error).reshape(-1, 2 * n), functions.T)
        sums = sums.reshape(-1, gram.shape[1] // len(functions), len(functions)).swapaxes(1, 2)
        sizes = dot(inverted, sums.reshape(len(sums), -1, 1)).reshape(sums.shape).swapaxes(1, 2)
        fitted = dot(sizes.reshape(-1, len(functions)), functions)
        return at.unexplained(error - fitted.reshape(error.shape))

    return repeat(sweep, at.error, _BIAS_SWEEPS), stride * len(basis) / n


def _profile(white: AnyArray, fitted: AnyArray, measured: Any, present: AnyArray) -> Any:
    """(n_y, n_u, lines): the likeliest shape of the residual's size, relative to the weights.

    Distortion and relative noise follow the response into peaks that are narrower than any window.
    So the variance is a constant plus a multiple of the entry's power, of its output's power, or
    of the scatter that was measured between realisations.
    """
    xp, n_lines = namespace(white), white.shape[-1] // 2
    squares, power = (
        (x**2).reshape(*white.shape[:2], 2, n_lines).sum(axis=2) for x in (white, fitted)
    )
    shapes = [power, *([power.mean(axis=1, keepdims=True) + 0 * power] * (power.shape[1] > 1))]
    shapes += [] if measured is None else [measured[(None,) * (3 - measured.ndim)] + 0 * power]
    shapes = xp.stack(shapes)
    tiny = 1e-8 * shapes.mean(axis=3, keepdims=True) + 1e-30
    logs = (xp.log(shapes + tiny) * present[None]).sum(axis=3, keepdims=True)
    shapes = (
        shapes * present[None] / xp.exp(logs / xp.maximum(present.sum(axis=2), 1)[None, ..., None])
    )
    bands = (
        np.arange(n_lines)[:, None] * _PROFILE_BANDS // n_lines == np.arange(_PROFILE_BANDS)[None]
    )
    counts = dot(present, bands.astype(white.dtype))

    def variance(option: AnyArray) -> Any:
        return (
            1
            + xp.asarray(_PROFILE_RATIOS, white.dtype)[option % len(_PROFILE_RATIOS)]
            * shapes[option // len(_PROFILE_RATIOS)]
        )

    def deviance(option: AnyArray) -> Any:
        assumed = variance(option)
        levels = dot(squares / assumed, bands.astype(white.dtype)) / xp.maximum(counts, 1)
        return xp.log(assumed).sum() + (counts * xp.log(levels + 1e-30)).sum()

    options = xp.arange(len(shapes) * len(_PROFILE_RATIOS)) + 0 * squares.argmax()
    return variance(mapped(deviance, options).argmin()) ** 0.5


def _block_width(white: AnyArray, weights: Weights, filled: Any) -> Any:
    """Andrews's (1991) bandwidth for Bartlett's kernel, from the correlation between neighbours.

    `filled` is the fraction of the entries of the whitened residual that were measured.
    """
    xp, n_lines = namespace(white), white.shape[-1] // 2
    residual = Residual(white, white, weights, filled * white.size)
    correlation = xp.minimum(residual.correlation(), 0.99) * residual.is_correlated(
        _CORRELATION_SIGMAS
    )
    width = 1.1447 * (n_lines * (2 * correlation / (1 - correlation**2) / filled) ** 2) ** (1 / 3)
    return xp.clip(xp.round(width), 1, max(_WIDEST_BLOCK * n_lines // 1, 1))

"""Seeded laboratory records, sound or with one fault, made by NumPy and SciPy alone."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.signal

RATES = (1.0, 100.0, 500.0, 1000.0, 1024.0, 2500.0, 6400.0)
PERIODS = (128, 200, 256, 500, 1000, 1024, 2000, 4096)
PERIODIC = ("multisine",) * 8 + ("repeated binary sequence", "repeated sweep")
APERIODIC = ("sweep", "sweep", "random binary", "noise", "steps", "ramp")


@dataclass(frozen=True)
class Plant:
    """A sum of discrete modes, each with its gains (n_y, n_u), behind whole samples of delay."""

    poles: np.ndarray
    gains: np.ndarray
    delay: int

    def response(self, cycles):
        """(lines, n_y, n_u) at frequencies in cycles a sample."""
        q = np.exp(-2j * np.pi * np.asarray(cycles))[:, None]
        modes = abs(1 - self.poles) ** 2 / ((1 - self.poles * q) * (1 - self.poles.conj() * q))
        return np.einsum("lk,kyu->lyu", modes * q**self.delay, self.gains)

    def from_rest(self, u):
        y = 0
        for pole, gain in zip(self.poles, self.gains, strict=True):
            num = np.r_[np.zeros(self.delay), abs(1 - pole) ** 2]
            y = y + scipy.signal.lfilter(num, [1, -2 * pole.real, abs(pole) ** 2], u @ gain.T, 1)
        return y


@dataclass(frozen=True)
class Record:
    """Inputs and outputs (experiments, samples, channels), and the truth about them.

    Attributes:
        period: in samples; None if the input does not repeat.
        lines: in cycles a sample, those lines of a multisine that stand well clear of the noise.
        settled: the plant is in steady state from the first sample on.
        place: the time of a sudden fault in seconds.
    """

    u: np.ndarray
    y: np.ndarray
    rate: float
    plant: Plant
    kind: str
    period: float | None = None
    lines: np.ndarray | None = None
    settled: bool = False
    place: float | None = None


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def plant_of(rng, low, high, rate, n_u):
    """One to three modes of 0.1 to 70 % damping in a band, at times with one at the mains."""
    n = rng.integers(1, 4)
    cycles, damping = log_uniform(rng, max(low, high / 20), high, n), log_uniform(rng, 1e-3, 0.7, n)
    if low < (mains := rng.choice([50, 60]) / rate) < high and rng.random() < 0.2:
        cycles[0] = mains
    poles = np.exp(2 * np.pi * cycles * (-damping + 1j * np.sqrt(1 - damping**2)))
    gains = rng.normal(size=(n, rng.choice([1, 1, 2]), 1)) * rng.normal(size=(n, 1, n_u))
    return Plant(poles, gains, rng.choice([0, 1, 1, 4]))


def grid_of(rng, period):
    top = max(12, int(period * log_uniform(rng, 0.04, 0.42)))
    first, steps = rng.integers(1, max(2, top // 8)), rng.integers(2, 6)
    decades = np.outer(10 ** np.arange(4), [1, 2, 3, 5, 7]).ravel()
    options = [
        np.arange(first, top),
        np.arange(first, top, steps),
        np.arange(1, top, 2),
        np.geomspace(first, top, rng.integers(8, 60)).round(),
        rng.integers(first, top, rng.integers(3, max(4, top // 2))),
        decades[decades <= top],
    ]
    bins = np.unique(options[rng.integers(len(options))]).astype(int)
    return bins if np.gcd.reduce(bins) == 1 else np.union1d(bins, bins[0] + 1)


def spectrum_of(rng, bins, gain):
    """Amplitudes: flat, sloped, with a weak end, uneven, with a few strong lines, or shaped."""
    n, index, weak = len(bins), np.arange(len(bins)), log_uniform(rng, 0.05, 0.5)
    options = [
        np.ones(n),
        np.ones(n),
        (bins / bins[0]) ** rng.uniform(-1, 0.5),
        np.where(index < rng.integers(1, 2 + n // 3), weak, 1),
        np.where(index >= n - rng.integers(1, 2 + n // 3), weak, 1),
        log_uniform(rng, weak, 1, n),
        np.where(np.isin(index, rng.integers(n, size=3)), 1, weak),
        np.clip(gain / np.median(gain), 0.1, 10) ** rng.choice([-1, 1]),
    ]
    return options[rng.integers(len(options))]


def periodic(rng, kind, rate, least_periods, stretch=1.0):
    """A record without noise. `stretch` is the generator's rate over the recorder's."""
    period, n_u = int(rng.choice(PERIODS)), 1 + (kind == "multisine" and rng.random() < 0.15)
    if kind == "repeated binary sequence":
        one = np.repeat(
            2.0 * scipy.signal.max_len_seq(rng.integers(6, 10))[0] - 1, rng.integers(1, 5)
        )
        period = len(one)
    bins = grid_of(rng, period)
    plant = plant_of(rng, bins[0] / period, min(bins[-1] / period, 0.4), rate, n_u)
    if kind == "repeated sweep":
        one = scipy.signal.chirp(np.arange(period), bins[0] / period, period, bins[-1] / period)
    spectrum = np.zeros((n_u, period // 2 + 1, n_u), complex)
    if kind == "multisine":
        size = spectrum_of(rng, bins, np.linalg.norm(plant.response(bins / period), axis=(1, 2)))
        phases = np.exp(2j * np.pi * rng.random((len(bins), n_u)))
        signs = np.array([[1, 1], [1, -1]])[:n_u, None, :n_u]
        spectrum[:, bins] = signs * phases * (size * 2**0.5 / np.linalg.norm(size))[:, None]
    else:
        spectrum[0, :, 0] = np.fft.rfft(one) * 2 / period
        spectrum[:, [0, -1]] /= np.array([2, 2 - period % 2])[:, None]
    count = max(least_periods, rng.choice([2, 2, 3, 4, 4, 6, 8, 12]))
    n = int(period * (count + rng.random() * (rng.random() < 0.3)))
    cycles = np.arange(period // 2 + 1) * stretch / period

    def samples(values):
        if stretch == 1:
            values = values * np.where(2 * np.arange(len(cycles)) % period, 0.5, 1)[:, None]
            return np.fft.irfft(values, period, 1, "forward")[:, np.arange(n) % period]
        return scipy.signal.czt(values, n, np.exp(2j * np.pi * cycles[1]), axis=1).real

    u, settled = samples(spectrum), rng.random() < 0.5
    steady = np.einsum("lyu,mlu->mly", plant.response(cycles), spectrum)
    y = samples(steady) if settled else plant.from_rest(u)
    lines = (cycles[bins], abs(spectrum[0, bins, 0])) if kind == "multisine" else None
    return Record(u, y, rate, plant, kind, period / stretch, lines, settled)


def aperiodic(rng, kind, rate):
    n, top = int(log_uniform(rng, 600, 12_000)), log_uniform(rng, 0.05, 0.4)
    time = np.arange(n)
    if kind == "sweep":
        method = rng.choice(["linear", "logarithmic"])
        x = scipy.signal.chirp(time, top / 40, n, top, method, phi=-90)
        x = np.pad(x, rng.integers(0, n, 2) * (rng.random() < 0.6))
    elif kind == "random binary":
        hold = int(log_uniform(rng, 1, n / 30))
        x, top = np.repeat(rng.choice([-1.0, 1.0], n // hold), hold), 0.3 / hold
    elif kind == "noise":
        x = scipy.signal.lfilter(
            *scipy.signal.butter(rng.integers(1, 9), 2 * top), rng.normal(size=n)
        )
    elif kind == "steps":
        count = rng.integers(2, 12)
        options = [time >= n * rng.choice([0.05, 0.1, 0.25, 0.5]), time * count // n]
        options.append(rng.normal(size=count)[time * count // n])
        x, top = 1.0 * options[rng.integers(3)], 50 / n
    else:
        x, top = time / n, 50 / n
    plant, u = plant_of(rng, top / 20, top, rate, 1), x[None, :, None]
    return Record(u, plant.from_rest(u), rate, plant, kind)


def with_noise(rng, record):
    """White or coloured noise of 0.01 to 10 % on the outputs, and on two inputs in three."""

    def noise(x, size, pole):
        white = rng.normal(size=(len(x), x.shape[1] + 200, x.shape[2])) * (1 - pole**2) ** 0.5
        return size * x.std(axis=(0, 1)) * scipy.signal.lfilter([1], [1, -pole], white, 1)[:, 200:]

    u, y, lines = record.u, record.y, record.lines
    on_input = log_uniform(rng, 1e-4, 0.03) * (rng.random() < 2 / 3)
    u = u + noise(u, on_input, 0)
    y = y + noise(y, log_uniform(rng, 1e-4, 0.1), rng.choice([0, 0, 0.5, 0.9]))
    if lines is not None:
        lines = lines[0][lines[1] > 30 * on_input / record.period**0.5]
    return replace(record, u=u, y=y + rng.normal() * y.std() * (rng.random() < 0.3), lines=lines)


def sound(seed):
    rng = np.random.default_rng([0, seed])
    kind, rate = rng.choice(PERIODIC + APERIODIC), rng.choice(RATES)
    record = periodic(rng, kind, rate, 2) if kind in PERIODIC else aperiodic(rng, kind, rate)
    return with_noise(rng, record)


def faulty(seed):
    """The name of a fault, and a record that has it in its first experiment."""
    rng = np.random.default_rng([1, seed])
    name, rate = list(FAULTS)[seed % len(FAULTS)], rng.choice(RATES[2:])
    stretch = 1 + (name == "two clocks") * rng.choice([-1, 1]) * log_uniform(rng, 5e-6, 5e-4)
    if name == "hum on a sweep":
        record = aperiodic(rng, "sweep", rate)
    else:
        record = periodic(rng, "multisine", rate, 4, stretch)
    if name == "change of level":
        u = record.u.copy()
        u[0, _instant(rng, record) :] *= rng.uniform(0.3, 0.9)
        record = replace(record, u=u, y=record.plant.from_rest(u), settled=False)
    if name == "idle samples":
        u = np.pad(record.u, ((0, 0), rng.integers(0, 2 * record.period, 2), (0, 0)))
        record = replace(record, u=u, y=record.plant.from_rest(u), settled=False)
    record = with_noise(rng, record)
    u, y, at = record.u.copy(), record.y.copy(), _instant(rng, record)
    FAULTS[name][0](rng, u[0], y[0], at, rate)
    return name, replace(record, u=u, y=y, place=at / rate)


def _instant(rng, record):
    """Half of all sudden faults happen in the first two periods."""
    n, period = record.u.shape[1], record.period or record.u.shape[1] / 4
    return int(rng.uniform(0.2 * period, 2 * period if rng.random() < 0.5 else n - 0.2 * period))


def _tones(rng, signals, cycles):
    for x in signals:
        size = log_uniform(rng, 0.003, 0.3) * x.std(axis=0)
        for k, each in enumerate(cycles):
            wave = np.sin(2 * np.pi * (each * np.arange(len(x)) + rng.random()))
            x += np.outer(wave, size / (1 + 2 * k)) * (each < 0.45)


def _hum(offset, on_input):
    def add(rng, u, y, at, rate):
        mains = rng.choice([50, 60]) + offset * rng.uniform(-1, 1)
        _tones(rng, [y, u][: 1 + on_input], mains * np.array([1, 3, 5]) / rate)

    return add


def _spur(rng, u, y, at, rate):
    _tones(rng, [u, y], [rng.choice([1, 2]) / 8])


def _strays(rng, u, y, at, rate):
    x = (u, y)[rng.integers(2)]
    x[rng.integers(1, len(x), rng.integers(1, 4)), 0] += log_uniform(rng, 1, 30) * x.std()


def _drift(rng, u, y, at, rate):
    y += np.outer(np.linspace(0, 1, len(y)), log_uniform(rng, 0.03, 3) * y.std(axis=0))


def _lost(channels):
    def lose(rng, u, y, at, rate):
        count = rng.choice([1, 1, 1, 2, 7, -1])
        for x in channels(u, y):
            index = np.arange(len(x))
            x[:] = x[np.minimum(index + count * (index >= at), len(x) - 1)]

    return lose


def _gain(channel):
    def change(rng, u, y, at, rate):
        channel(u, y)[at:] *= log_uniform(rng, 1.05, 2.5) ** rng.choice([-1, 1])

    return change


def _dropout(rng, u, y, at, rate):
    for x in [(u, y), (y,)][rng.integers(2)]:
        x[at : at + 40] = 0


def _clipping(rng, u, y, at, rate):
    middle = y.mean(axis=0)
    reach = rng.uniform(0.5, 0.85) * abs(y - middle).max(axis=0)
    y[:] = np.clip(y, middle - reach, middle + reach)


def _nothing(*_):
    """The fault is in how the record was made."""


# What each fault does to the samples, and the words by which a note or an error names it.
HUM, LOST, STEADY = "hum|tone", "lost|repeated|not steady|change", "not steady|change|left out"
FAULTS = {
    "free hum": (_hum(0.1, False), HUM),
    "free hum, on the input too": (_hum(0.1, True), HUM),
    "locked hum": (_hum(0, False), HUM),
    "locked hum, on the input too": (_hum(0, True), HUM),
    "hum on a sweep": (_hum(0.1, False), HUM),
    "converter's spur": (_spur, HUM),
    "stray samples": (_strays, "stray"),
    "drift": (_drift, "drift"),
    "samples lost in all channels": (_lost(lambda u, y: [u, y]), LOST),
    "samples lost in an input": (_lost(lambda u, y: [u[:, 0]]), LOST),
    "samples lost in an output": (_lost(lambda u, y: [y[:, 0]]), LOST),
    "an input's gain changes": (_gain(lambda u, y: u[:, 0]), "gain|change"),
    "an output's gain changes": (_gain(lambda u, y: y[:, 0]), "gain|change"),
    "dropout": (_dropout, STEADY),
    "clipping": (_clipping, "clipped"),
    "two clocks": (_nothing, "period is"),
    "change of level": (_nothing, STEADY),
    "idle samples": (_nothing, STEADY),
}

"""Sound and faulty records of a plant with two modes, for the constants of `measure_frf`.

The verdict is "right", or the first thing that is wrong: the "lines" are not those of the design,
the "errors" are not of the stated size, good "periods" were dropped, or the "notes" miss a fault or
report one that is not there. Six cases of hum are wrong at the present values, since the evidence
for it is too weak: "tone on 150 Hz", "weak hum", "faint hum", "hum while idle", "hum with
harmonics" and "restless hum".
"""

import functools

import numpy as np
import scipy.signal

import msjax as ms

FOLDERS = ["records"]
FS, N = 1000.0, 500  # The sample rate in Hz, and the period in samples.
LINES = np.arange(6.0, 200, 4)  # 50 Hz and 150 Hz are lines, and 60 Hz is not.
FEW = np.array([6.0, 16, 42, 110, 288])
DENSE = np.arange(2.0, 470, 2)
TIME = np.arange(6 * N) / FS


def mode(hz, centre, damping):
    return 1 / (1 - (hz / centre) ** 2 + 2j * damping * hz / centre)


def plant(hz, damping=0.04):
    return mode(hz, 37, damping) + 0.5 * mode(hz, 112, 0.02)


def filtered(x, response=plant, *, from_rest=False):
    size = len(x) + 16 * N * from_rest
    spectrum = np.fft.rfft(x, size) * response(np.fft.rfftfreq(size, 1 / FS))
    return np.fft.irfft(spectrum, size)[: len(x)]


def steady(rng, hz=LINES, periods=6, amplitude=1.0, truth=plant):
    """A multisine of unit RMS with random phases, and the steady response to it."""
    phasors = amplitude * np.exp(2j * np.pi * rng.random(len(hz)))
    phasors *= np.sqrt(2) / np.linalg.norm(phasors)
    waves = np.exp(2j * np.pi * np.outer(np.arange(round(periods * N)) / FS, hz))
    return (waves @ phasors).real, (waves @ (phasors * truth(hz))).real


def tone(hz, size, time=TIME):
    return size * np.sin(2 * np.pi * hz * time + 1)


def verdict(u, y, design=LINES, says=None, periods=0, truth=plant, **options):
    """Judge a measurement.

    Args:
        design: the true lines in Hz, or the band (low, high) of an input that is not periodic.
        says: words that the notes must contain. By default there must be no note.
        periods: the fewest periods that must be used.
        truth: the response, or None if the fault is to be reported and cannot be repaired.
    """
    try:
        frf = ms.measure_frf(u, y, 1 / FS, **{"noise": "auto"} | options)
    except ValueError as error:
        return "right" if says and says in str(error) else "refused"
    hz, notes = np.asarray(frf.omega) / (2 * np.pi), " ".join(frf.measurement.notes)
    if isinstance(design, tuple):
        if frf.measurement.exact_period or not np.allclose(hz[[0, -1]], design, 0.25, 4):
            return "lines"
    elif design is not None and (len(hz) != len(design) or not np.allclose(hz, design, 1e-4)):
        return "lines"
    if truth:
        error = np.abs(np.asarray(frf.response) - truth(hz)[:, None, None])
        ratio = (error / (np.asarray(frf.std) + 1e-9))[frf.measured]
        if np.quantile(ratio, 1 - 1 / 500) > 4.5 or np.mean(ratio**2) > 2 + 5 / len(hz):
            return "errors"
    if sum(frf.measurement.n_periods) < periods:
        return "periods"
    return "right" if (not notes if says is None else says in notes) else "notes"


def noisy(rng, u, y, *expected, input_noise=1e-3, **options):
    """A case: the verdict on these signals once the sensors have added their noise."""
    u, y = u + input_noise * rng.normal(size=u.shape), y + 0.01 * rng.normal(size=y.shape)
    return functools.partial(verdict, u, y, *expected, **options)


def played(rng, x, *expected, truth=plant, **options):
    return noisy(rng, x, filtered(x, truth, from_rest=True), *expected, truth=truth, **options)


def sound(rng):
    u, y = steady(rng)
    for size in (1e-3, 0.2, 0.5):
        yield f"input noise {size}", noisy(rng, u, y, input_noise=size, periods=6)
    for n in (1, 1.4, 2):
        yield f"{n} periods", noisy(rng, *steady(rng, periods=n), says="" if n % 1 else None)
    yield "no noise", functools.partial(verdict, u, y)
    yield "float32", functools.partial(verdict, np.float32(u), y + rng.normal(0, 0.01, len(y)))
    for name, hz in {"sine": FEW[1:2], "few": FEW, "dense": DENSE}.items():
        yield f"{name} lines", noisy(rng, *steady(rng, hz), hz)
    yield "dense, 1 period", noisy(rng, *steady(rng, DENSE, 1), DENSE)
    for name, amplitude in {
        "steep": LINES**-1.5,
        "two levels": np.where(LINES < 100, 1, 0.03),
        "dominant line": np.where(LINES == 22, 1, 0.02),
        "uneven": rng.uniform(0.5, 1, len(LINES)),
        "force dropout": 1 / np.abs(1 + plant(LINES)),
    }.items():
        yield name, noisy(rng, *steady(rng, amplitude=amplitude))
    weak = steady(rng, amplitude=np.where(LINES < 100, 1, 0.2))
    yield "weak level", noisy(rng, *weak, input_noise=0.1)

    def third_mode(hz):
        return plant(hz) + 0.02 * mode(hz, 50, 0.002)

    yield "mode at 50 Hz", noisy(rng, *steady(rng, truth=third_mode), truth=third_mode)
    rumble = filtered(rng.normal(size=len(y)), lambda hz: mode(hz, 60, 0.01))
    yield "resonant noise", noisy(rng, u, y + 0.01 * rumble, truth=None, periods=6)
    yield "random walk", noisy(rng, u, y + 0.002 * rng.normal(size=len(y)).cumsum(), periods=6)
    coarse = np.round((y + rng.normal(0, 0.01, len(y))) * 20) / 20
    yield "coarse converter", functools.partial(verdict, u, coarse, truth=None)
    typed = 2 * np.pi * (LINES + rng.uniform(-0.06, 0.06, len(LINES)))
    yield "rounded lines", noisy(rng, u, y, lines=typed)


def timing(rng):
    for ppm in (2, 150, -1500):
        hz = LINES * (1 + 1e-6 * ppm)
        yield f"clock {ppm} ppm", noisy(rng, *steady(rng, hz), hz, "ppm", 6 - (ppm < 0), period=N)
    hz = LINES * 1.0004
    yield "clock unknown", noisy(rng, *steady(rng, hz), hz, "period is", 6)
    yield "clock, no noise", functools.partial(verdict, *steady(rng, hz), hz, "period is")
    sent, got = (steady(np.random.default_rng(0), x)[k] for k, x in enumerate((LINES, hz)))
    yield "sent samples", noisy(rng, sent, got, hz, "ppm", input_noise=0)
    (u, y), other = steady(rng), steady(rng, LINES + rng.random(len(LINES)), 2.3)[0]
    for name, x in {
        "idle": np.pad(u, (700, 400)),
        "fades": u * np.minimum(1, 4 * np.minimum(TIME, TIME[::-1])),
        "other signal": np.r_[other, u],
        "level 0.6": np.r_[u[: 4 * N], 0.6 * u[: 4 * N]],
    }.items():
        yield name, played(rng, x, LINES, "not steady", 3)
    twice = np.hstack([steady(rng, FEW, 4) for _ in range(2)])
    yield "two realisations", noisy(rng, *twice, FEW, "2 experiments", 6)
    yield "lost sample", noisy(rng, *np.delete([u, y], 1700, axis=1), LINES, "not steady", 5)
    burst = rng.normal(0, 0.2, len(u)) * (np.abs(TIME - 1.3) < 0.02)
    yield "burst", noisy(rng, u + burst, y, LINES, "", 6)
    yield "dead output", noisy(rng, u, y * (TIME < 2.1), None, "change at", truth=None)
    for size in (0.2, 30):
        stray = size * (TIME == 1.234)
        yield f"stray {size}", noisy(rng, u + stray, y + stray, LINES, "stray sample of y", 6)
    yield "drift", noisy(rng, u, y + 0.02 * TIME, LINES, "steady drift", 6)
    yield "warming", noisy(rng, u, y * (1 + 2e-4 * TIME), LINES, None, 6)
    for damping, n, least in [(0.04, 6, 4), (0.012, 12, 4), (0.01, 2, 2), (0.04, 1, 1)]:
        x, truth = steady(rng, periods=n)[0], functools.partial(plant, damping=damping)
        case = played(rng, x, LINES, "transient", least, truth=truth)
        yield f"transient {damping} in {n}", case
    design = ms.design_multisine(2 * np.pi * LINES)
    x = np.asarray(design.sample(1 / FS, 6 * N))[0, :, 0]
    y = filtered(np.pad(x, (0, N)), from_rest=True) + rng.normal(0, 0.01, 7 * N)
    yield "design as input", functools.partial(verdict, design, y, LINES, "not steady", 4)


def interference(rng):
    u, y = steady(rng)
    for size in (0.01, 0.06):
        yield f"pickup {size}", noisy(rng, u + tone(60, size), y + tone(60, 0.02), LINES, "60 Hz")
    yield "far spur", noisy(rng, u + tone(250, 0.2), y + tone(250, 0.2), LINES, "250 Hz")
    bent = u + 3e-3 * u**2 + 1e-3 * u**3
    yield "bent input", noisy(rng, bent, filtered(bent), LINES, "", input_noise=1e-4)
    yield "distortion", noisy(rng, u, y + 0.02 * u**3, LINES, "", truth=None)
    for hz, size in [(50, 0.01), (150, 0.003), (78, 0.1)]:
        rest = np.setdiff1d(LINES, hz)
        yield f"tone on {hz} Hz", noisy(rng, u, y + tone(hz, size), rest, "Left out 1 line")
    for name, hum in {
        "weak hum": tone(60.7, 0.01),
        "strong hum": tone(60.7, 0.5) + tone(3 * 60.7 + 1, 0.1),
        "wandering hum": tone(60.7, 0.3, TIME + 3e-4 * np.sin(2 * TIME)),
    }.items():
        yield name, noisy(rng, u, y + hum, LINES, "Removed a steady tone", 6)
    for level in (2.0, 2.5):
        rail = level * y.std()
        clipped = np.clip(y + rng.normal(0, 0.01, len(y)), -rail, rail)
        yield f"clipped {level}", functools.partial(verdict, u, clipped, LINES, "clip", truth=None)


def other_inputs(rng):
    both = np.stack([steady(rng, LINES[k::2])[0] for k in range(2)], axis=1)
    yield "zippered", noisy(rng, both, filtered(both.sum(axis=1)))
    for leak in (0.003, 0.25):
        u = both @ [[1, leak], [leak, 1]]
        case = noisy(rng, u, filtered(u.sum(axis=1)), LINES, "each other's lines", truth=None)
        yield f"crosstalk {leak}", case
    sweep = np.pad(scipy.signal.chirp(TIME[:2000], 2, 2, 200), (100, 400))
    noise = scipy.signal.lfilter(*scipy.signal.butter(12, 0.4), rng.normal(size=2000))
    yield "sweep", played(rng, sweep, (2, 200), "as a sweep")
    yield "noise", played(rng, noise, (1, 220), "as a sweep")
    yield "step", played(rng, 1.0 * (TIME[:1500] > 0.2), None, "too little excitation")
    y = filtered(sweep, from_rest=True) + tone(50.03, 0.04, TIME[:2500])
    yield "sweep and hum", noisy(rng, sweep, y, (2, 200), "hum, at 50")
    pulse, hum = np.pad(10 * np.hanning(6), (200, 2794)), tone(49.9, 0.1)
    y = filtered(pulse, from_rest=True) + hum
    yield "pulse and hum", noisy(rng, pulse + hum, y, (1, 330), "as a sweep", truth=None)
    unrelated = rng.normal(size=2000), steady(rng, periods=4)[1]
    yield "wrong channel", noisy(rng, *unrelated, None, "explains none", truth=None)
    sines = steady(rng, rng.uniform(10, 160, 8), 4)
    yield "no common period", noisy(rng, *sines, None, "not periodic", truth=None)


def marginal(rng):
    """Records that lie close to a threshold."""
    u, y = steady(rng)
    yield "dense lines in noise", noisy(rng, *steady(rng, DENSE), DENSE, "", input_noise=0.45)
    weak = steady(rng, amplitude=np.where(LINES < 100, 1, 0.05))
    options = {"input_noise": 0.2, "truth": None, "lines": 2 * np.pi * LINES}
    yield "weak inputs", noisy(rng, *weak, LINES, "inputs are weak", **options)
    yield "notch", noisy(rng, *steady(rng, amplitude=np.where(LINES == 90, 0.05, 1)))
    yield "weak tail", noisy(rng, *steady(rng, amplitude=np.where(LINES < 150, 1, 0.1)))
    hz = LINES * (1 + 1.5e-3)
    yield "named, fast clock", noisy(rng, *steady(rng, hz), hz, "", lines=2 * np.pi * LINES)
    hz = LINES * (1 - 6e-4)
    yield "last period short", noisy(rng, *steady(rng, hz), hz, "period is", 6)
    x = np.pad(u[: 4 * N], (2 * N, 0)) + tone(60, 0.05)
    yield "hum while idle", played(rng, x, LINES, "not steady", 2)
    level = np.where(TIME < 1.5, 1, 0.96)
    yield "level 0.96", noisy(rng, level * u, level * y, LINES, "2 experiments")
    strays = 300.0 * np.isin(np.arange(len(u)), [300, 1111, 1900, 2620])
    yield "four strays", noisy(rng, u + strays, y, LINES, "4 stray samples", 6)
    yield "faint transient", noisy(rng, u, y + 0.06 * np.exp(-TIME / 0.02), LINES, "Dropped 1")
    loud = 0.013 * rng.normal(size=len(y)) * (TIME < 0.5)
    yield "loud first period", noisy(rng, u, y + loud, periods=6)
    ringing = tone(71, 0.1) * np.exp(-np.abs(TIME - 1.5) / 0.6)
    yield "ringing", noisy(rng, u, y + ringing, truth=None)
    for name, hum in {
        "faint hum": tone(60.7, 0.005),
        "hum with harmonics": sum(tone(60.9 * k, 0.1 / k) for k in (1, 2, 3, 4, 6, 7)),
        "restless hum": tone(60.9, 0.1, TIME + 4e-4 * np.sin(4 * TIME)),
    }.items():
        yield name, noisy(rng, u, y + hum, LINES, "Removed a steady tone", 6)
    rest = np.setdiff1d(LINES, 50)
    yield "hum beside a line", noisy(rng, u, y + tone(50.25, 0.1), rest, "Left out 1 line")
    both = np.stack([steady(rng, LINES[k::2])[0] for k in range(2)], axis=1)
    u = both @ [[1, 7e-4], [7e-4, 1]]
    yield "faint crosstalk", noisy(rng, u, filtered(u.sum(axis=1)), LINES, "each", truth=None)
    u, y = steady(rng, DENSE)
    yield "dense distortion", noisy(rng, u, y + 0.01 * u**3, DENSE, truth=None)
    sharp = functools.partial(plant, damping=0.005)
    x = steady(rng, DENSE[:100], 1)[0]
    yield "sharp transient", played(rng, x, DENSE[:100], "transient", truth=sharp)
    x = scipy.signal.chirp(TIME[:1000], 2, 1, 200)
    y = filtered(x, from_rest=True)
    yield "sweep in noise", noisy(rng, x, y, (2, 220), "as a sweep", truth=None, input_noise=0.15)


def cases():
    groups = (sound, timing, interference, other_inputs, marginal)
    return {
        name: case
        for seed, group in enumerate(groups)
        for name, case in group(np.random.default_rng(seed))
    }

"""`msjax design`."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from msjax._arrays import to_host
from msjax._text import some
from msjax.cli import console, next_design, options
from msjax.cli.options import COUNT, POSITIVE, WHOLE, option
from msjax.fitting.timed.doubts import is_held
from msjax.io.generator import FORMATS, wav_full_scale, write_signals
from msjax.io.saved.files import load_with_about, save
from msjax.signals.crest import crest_factor, minimize_crest_factor
from msjax.signals.design import design_multisine
from msjax.signals.grid import frequency_grid, separate_aliases
from msjax.signals.multisine import Multisine

# Convention: the default of --lines, as its help states.
_DEFAULT_LINES = 200

# If lines lie above the Nyquist frequency, the generator has at least N = _SAMPLES_PER_CYCLE
# samples in a cycle of the highest line. Derived: with N = 10, a hold lowers that line by 1 −
# sinc(1/N) = 1.6 %, and its first image has 1/(N − 1) = 11 % of its amplitude.
_SAMPLES_PER_CYCLE = 10

# Convention: a limit on the values in all signals, which is 2 GiB in float64.
_MAX_VALUES = 2**28


@click.command(no_args_is_help=True, short_help="Make the signals for an experiment.")
@click.argument("result", required=False, type=click.Path(path_type=Path))
@options.together(
    option("--band", type=POSITIVE, nargs=2, metavar="LOW HIGH", help="In Hz."),
    option("--fs", type=POSITIVE, metavar="HZ", help="The recorder's sample rate."),
    option("--inputs", type=COUNT, default=1, help="How many the plant has."),
    option("--experiments", type=COUNT, help="By default one an input; more show distortion."),
    option("--zippered", is_flag=True, help="Give each input its own lines, in one experiment."),
    options.listed(
        "--rms", parse=options.numbers, metavar="RMS,...", help="By default 1, or as in RESULT."
    ),
    option("--lines", type=COUNT, help=f"How many; by default up to {_DEFAULT_LINES}."),
    option("--spacing", type=click.Choice(["linear", "log"]), default="linear", help="Of lines."),
    option(
        "--harmonics", type=click.Choice(["all", "odd", "odd-detection"]), default="all",
        help="Odd lines avoid even distortion, and gaps among them reveal odd distortion.",
    ),
    option("--period", type=COUNT, help="In samples at --fs; by default a power of two."),
    option("--periods", type=COUNT, default=8, help="How many each file holds."),
    option(
        "--phases", type=click.Choice(["low-crest", "random", "schroeder"]), default="low-crest",
        help="low-crest minimises the peaks.",
    ),
    option("--seed", type=WHOLE, default=0, help="Of the random phases."),
    option(
        "--generator-fs", type=POSITIVE, metavar="HZ",
        help="The rate of the files. By default --fs, or a multiple if lines lie above half of it.",
    ),
    options.listed("--format", "formats", metavar="csv,wav,mat", help="By default all three."),
    next_design.OPTIONS,
    options.out("msjax-design"),
)  # fmt: skip
def design(
    result: Path | None, band: tuple[float, float] | None, fs: float | None, inputs: int,
    experiments: int | None, rms: list[float],
    periods: int, phases: str, seed: int, generator_fs: float | None, formats: list[str], out: Path,
    zippered: bool, **grid: Any,
) -> None:  # fmt: skip
    """Make orthogonal multisines: signal files for a generator, and design.json for identify.

    The band may reach above half of --fs. The lines are then placed so that their aliases do not
    overlap, and the recorder must have no anti-aliasing filter.

    RESULT is a folder that msjax identify wrote. The power then goes where it tells most about that
    model under that noise, and the band, the rate and the RMS are by default as they were.

    \b
    Examples:
      msjax design --band 1 400 --fs 2000 --inputs 2 --rms 0.5 --out signals
      msjax design msjax-result --damping 76 --peak 2 --accuracy 1 --out next
    """
    wishes = next_design.Wishes(**{name: grid.pop(name) for name in next_design.Wishes._fields})
    known = None if result is None else next_design.Known.load(result)
    if known is not None:
        band, fs, inputs = band or known.band, fs or known.fs, known.inputs(inputs)
        rms = rms or known.rms
        grid["period"] = grid["period"] or known.period(fs)
    elif given := [name for name, value in wishes._asdict().items() if value]:
        raise ValueError(f"`{given[0]}` needs a model: name the folder that msjax identify wrote")
    if band is None or fs is None:
        raise click.UsageError("give --band and --fs, or the folder that msjax identify wrote")
    omega, period = _lines(band, fs, seed, **grid)
    top = omega[-1] / (2 * np.pi)
    rate, length = _generator(top, fs, period, generator_fs)
    formats = _formats(formats, rate)
    start = "schroeder" if phases == "schroeder" else "random"
    u = design_multisine(
        omega, inputs, n_experiments=experiments, rms=rms or 1.0, phases=start, key=seed,
        zippered=zippered,
    )  # fmt: skip
    forecast: list[tuple[str, str]] = []
    if known is not None:
        with console.stage("Sharing the power among the lines"):
            free = not click.get_current_context().params["rms"] and bool(wishes.peak)
            u, periods, forecast = known.improved(u, wishes, fs, period, periods, free)
    if length * periods * inputs * u.n_experiments > _MAX_VALUES:
        raise ValueError(
            f"{periods} periods of {length} samples are above the limit of {_MAX_VALUES} values in "
            "all: lower `periods`, `period` or the rates"
            + ", or raise `accuracy`"
            * bool(wishes.accuracy)
        )
    if phases == "low-crest" and not (wishes.peak or wishes.output_peak):
        with console.stage("Lowering the crest factor"):
            u = minimize_crest_factor(u)
    signals = np.tile(to_host(u.sample(1 / rate, length)), (1, periods, 1))
    about = {"fs": fs, "period": period, "periods": periods, "generator_fs": rate}
    about["wav_full_scale"] = wav_full_scale(signals)
    _require_no_other_design(out / "design.json", u)
    out.mkdir(parents=True, exist_ok=True)
    with console.stage("Writing the signals"):
        save(out / "design.json", u, about=about)
        written = write_signals(out, signals, rate, formats)

    above = int((omega > np.pi * fs).sum())
    aliased = f"; {above} above the Nyquist frequency" * bool(above)
    aliased += "; dealt to the inputs in turn" * (zippered and inputs > 1)
    facts = [
        ("lines", f"{len(omega)}, from {omega[0] / (2 * np.pi):.6g} to {top:.6g} Hz{aliased}"),
        ("period", f"{period} samples at {fs:.9g} Hz ({period / fs:.6g} s)"),
        ("experiments", f"{u.n_experiments}, each of {some(periods, 'period')}"),
        ("generator", f"{rate:.9g} Hz, {length * periods} samples a file"),
        ("peak", ", ".join(f"{peak:.4g}" for peak in np.abs(signals).max(axis=(0, 1)))),
        ("crest factor", f"{crest_factor(u).max():.3g}"),
    ]
    if "wav" in formats:
        facts.append(("WAV", f"full scale stands for {about['wav_full_scale']:.9g}"))
    console.show_facts([*facts, *forecast])
    runs = " ".join(f"run{i + 1}.csv" for i in range(u.n_experiments))
    click.echo(
        f"\nWrote design.json and {some(len(written), 'signal file')} to {out}\n"
        "Record each experiment from the generator's first sample"
        f"{', with no anti-aliasing filter' * bool(above)}. Then run:\n"
        f"  msjax identify {runs} --design {out / 'design.json'} --output NAMES"
        + " --hold"
        * (known is not None and is_held(known.frf))
    )


def _lines(
    band: tuple[float, float], fs: float, seed: int, *, lines: int | None, spacing: str,
    harmonics: str, period: int | None,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """The lines in rad/s, and the period in samples."""
    low, high = band
    if low >= high:
        raise ValueError(f"`band` is {low:g} to {high:g} Hz: give the low end first")
    aliased = high >= fs / 2
    if aliased and harmonics != "all":
        raise ValueError(
            f"aliasing mixes odd and even harmonics: end `band` below {fs / 2:g} Hz, or leave "
            "`harmonics` out"
        )
    kind: dict[str, Any] = {"harmonics": harmonics.replace("-", "_"), "key": seed}
    if period is None:
        stride = {"all": 1, "odd": 2, "odd-detection": 3}[harmonics]
        wanted = (lines or _DEFAULT_LINES) + 1
        resolution = min(low / (4 if spacing == "log" else 1), (high - low) / (wanted * stride))
        # If lines alias, the period has at least four samples for each. Half the bins then stay
        # free, so no line has to move far to keep its alias apart from the others.
        period = 2 ** math.ceil(math.log2(max(fs / resolution, 4 * wanted * aliased)))
    if max(period, high * period / fs) > _MAX_VALUES:
        raise ValueError(f"a period of {period} samples is too long: narrow `band` or lower `fs`")
    if lines is None:
        most = len(frequency_grid(low, high, fs / period, **kind))
        lines = max(1, min(_DEFAULT_LINES, most, period // 4 if aliased else most))
    omega = frequency_grid(low, high, fs / period, n_lines=lines, spacing=spacing, **kind)
    return separate_aliases(omega, 1 / fs, period) if aliased else omega, period


def _generator(top: float, fs: float, period: int, rate: float | None) -> tuple[float, int]:
    """The generator's rate, and its samples in a period."""
    if rate is None:
        rate = fs if top < fs / 2 else fs * math.ceil(_SAMPLES_PER_CYCLE * top / fs)
    length = period * rate / fs
    if rate <= 2 * top:
        raise ValueError(f"`generator_fs` must exceed {2 * top:g} Hz, twice the highest line")
    if abs(length - round(length)) > 1e-9 * length:
        raise ValueError(
            f"a period is {length:.9g} samples of the generator, but must be a whole number: "
            "change `period`, or make `generator_fs` a multiple of `fs`"
        )
    return rate, round(length)


def _formats(asked: list[str], rate: float) -> list[str]:
    possible = [kind for kind in FORMATS if kind != "wav" or (rate.is_integer() and rate < 2**24)]
    asked = list(dict.fromkeys(kind.lower() for kind in asked))
    if unknown := [kind for kind in asked if kind not in possible]:
        raise ValueError(
            f"`format` is {unknown[0]!r}, but at {rate:.9g} Hz it must be among "
            f"{', '.join(possible)}" + "; WAV needs a whole rate below 16 MHz" * ("wav" in unknown)
        )
    return asked or possible


def _require_no_other_design(path: Path, u: Multisine) -> None:
    """Records are useless without the design that was played, so it is never replaced."""
    if not path.exists():
        return
    old, _ = load_with_about(path)
    parts = ("omega", "amplitude", "phase")
    if not all(np.array_equal(getattr(old, part, ()), getattr(u, part)) for part in parts):
        raise ValueError(
            f"{path} holds another design, which its records need: choose another `out`, or "
            "delete that folder"
        )

"""What `measure_frf` found in the records."""

from jaxtyping import Array, Bool, Float

from msjax._pytree import pytree, static


@pytree
class Measurement:
    """How an FRF was measured, and the levels of what disturbed it: `frf.measurement`.

    Amplitudes are those of cosines, in the channel's units, as an RMS over the experiments.

    Attributes:
        dt: the sampling period in seconds.
        period: in whole samples.
        n_periods: how many periods of each experiment were used.
        skipped_periods: how many were dropped from the start of each, at most.
        noise: the model behind `frf.std`: "white", "colored" or "total".
        estimator: "least_squares", or "instrumental_variables" with a reference.
        transient: "none", "dropped", or "estimated" by the local polynomial method.
        notes: what was done to the records, and every warning, in plain words.
        input_amplitude: of each input at each line.
        noise_std: the part of the FRF's standard deviation that noise causes.
        distortion_std: the part that nonlinear distortion causes, 0 where noise hides it. None
            without several realisations or detection lines.
        detection_omega: in rad/s, the harmonics within the band that were not excited.
        detection_odd: which of them are odd harmonics. With odd lines only, they show the odd
            nonlinearities and the others show the even ones.
        detection_amplitude: of each output there, less its response to any input there.
        detection_noise: the amplitude that noise alone would give; None from one period.
        exact_period: in samples, which two clocks make a fraction; None if the input has none.
        stretches: for each experiment the record that it came from, and its start and stop in
            seconds from the first sample of that record.
        interference: in rad/s, the frequencies that were removed or set aside as hum or spurs.
        durations: of the records, in seconds.
        envelope: the size of each record's input over its duration, relative to the largest; or
            of its outputs, if the input was given as a `Multisine`.
    """

    dt: float = static()
    period: int = static()
    n_periods: tuple[int, ...] = static()
    skipped_periods: int = static()
    noise: str = static()
    estimator: str = static()
    transient: str = static()
    notes: tuple[str, ...] = static()
    input_amplitude: Float[Array, "lines n_u"]
    noise_std: Float[Array, "lines n_y n_u"]
    distortion_std: Float[Array, "lines n_y n_u"] | None
    detection_omega: Float[Array, " k"]
    detection_odd: Bool[Array, " k"]
    detection_amplitude: Float[Array, "k n_y"]
    detection_noise: Float[Array, "k n_y"] | None
    exact_period: float | None = static(default=None)
    stretches: tuple[tuple[int, float, float], ...] = static(default=())
    interference: tuple[float, ...] = static(default=())
    durations: tuple[float, ...] = static(default=())
    envelope: Float[Array, "records times"] | None = None

    def __repr__(self) -> str:
        used = self.n_periods[0] if len(set(self.n_periods)) == 1 else self.n_periods
        head = (
            f"Measurement(period={self.period}, n_periods={used}, skipped_periods="
            f"{self.skipped_periods}, noise={self.noise!r}, estimator={self.estimator!r}, "
            f"transient={self.transient!r})"
        )
        return "\n  ".join([head, *self.notes])

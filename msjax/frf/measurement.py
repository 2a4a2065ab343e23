"""What `measure_frf` found in the records."""

from jaxtyping import Array, Bool, Float

from msjax._pytree import pytree, static


@pytree
class Measurement:
    """How `measure_frf` came by an FRF, and the levels of what disturbed it.

    It is found as `frf.measurement`. Print it for a summary. Amplitudes are those of cosines, in
    the channel's units, as an RMS over the experiments.

    Attributes:
        dt: The sampling period in seconds.
        period: The period in whole samples.
        n_periods: How many periods of each experiment were used.
        skipped_periods: How many were dropped from the start of each, at most.
        noise: The model behind `frf.std`: "white", "colored" or "total".
        estimator: "least_squares", or "instrumental_variables" with a reference.
        transient: "none", "dropped", or "estimated" by the local polynomial method.
        notes: What was done to the records, and every warning, in plain words.
        input_amplitude: (lines, n_u) the amplitude of each input at each line.
        noise_std: (lines, n_y, n_u) the part of the FRF's standard error that noise causes.
        distortion_std: The part that nonlinear distortion causes, and 0 where noise hides it. It is
            None without several realisations or detection lines.
        detection_omega: (k,) the harmonics within the band that were not excited, in rad/s.
        detection_odd: (k,) which of them are odd harmonics. If only odd lines were excited, these
            show the odd nonlinearities and the others show the even ones.
        detection_amplitude: (k, n_y) each output there, less its response to any input there.
        detection_noise: (k, n_y) the amplitude that noise alone would give; None from one period.
        exact_period: The period in samples, which is a fraction under two clocks; None if the input
            has no period.
        stretches: For each experiment, the record that it came from, and its start and stop in
            seconds from the first sample of that record.
        interference: The frequencies that were removed or set aside as hum or spurs, in rad/s.
        durations: The length of each record in seconds.
        envelope: (records, times) the size of each record's input over its duration, relative to
            the largest; or of its outputs, if the input was given as a `Multisine`.
        hold: Whether the response of a hold was divided out.

    Examples:
        >>> plant = ms.TransferFunction([400], [1, 4, 400])
        >>> u = ms.design_multisine(2 * np.pi * np.arange(1, 6))
        >>> samples = u.sample(0.01, 400)
        >>> y = ms.simulate(plant, u, 0.01, 400, noise_cov=0.01, key=0)
        >>> found = ms.measure_frf(samples, y, 0.01).measurement
        >>> found.period, found.n_periods, found.noise
        (100, (4,), 'white')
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
    hold: bool = static(default=False)

    def __repr__(self) -> str:
        used = self.n_periods[0] if len(set(self.n_periods)) == 1 else self.n_periods
        head = (
            f"Measurement(period={self.period}, n_periods={used}, skipped_periods="
            f"{self.skipped_periods}, noise={self.noise!r}, estimator={self.estimator!r}, "
            f"transient={self.transient!r})"
        )
        return "\n  ".join([head, *self.notes])

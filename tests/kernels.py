"""A small call of every kernel, as a function of one number near 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import msjax as ms

DT, N, COV = 0.25, 48, 0.01
OMEGA = [0.9, 2.6, 3.3, 5.1, 7.4]
WHOLE = [2 * jnp.pi * k / 6 for k in (1, 2, 3, 5, 7)]
MODELS = {
    "state_space": ms.StateSpace(
        [[-1, 2], [-2, -1]], [[1, 0], [0, 1]], [[1, 0], [1, 1]], delay=0.1
    ),
    "transfer_function": ms.TransferFunction([[[1], [2]], [[0.5], [1]]], [1, 1, 4]),
    "matrix_fraction": ms.MatrixFraction([[[1, 0.2], [0, 0.5]]], [[[1, 0], [0.3, 1]]]),
    "modal": ms.Modal([3], [0.1], [[1, 0.5]], [[1, -0.3]]),
    "grey_box": ms.GreyBox(lambda p: ms.TransferFunction(p * jnp.eye(2)[..., None], [1, p]), 2.0),
    "parametric": ms.Parametric(lambda p, s: p * jnp.eye(2) / (s + p), 2.0),
}
SAMPLES = np.cos(np.arange(40.0)).reshape(20, 2)
SWEEP = np.cos(np.arange(200.0) ** 2).reshape(100, 2)
RED, SINGLE = ms.TransferFunction([1], [1, 1]), ms.design_multisine(WHOLE)
PLANT = MODELS["matrix_fraction"]
ADAM = optax.adam(0.1)  # made once, as each new optimiser is compiled anew


def signal(x, omega=OMEGA):
    return ms.design_multisine(omega, 2, n_experiments=3, rms=x, offset=1.0)


def records(x, omega=OMEGA):
    u = signal(x, omega)
    return u, ms.simulate(PLANT, u, DT, N, noise_cov=COV, key=0)


def frf(x, plant=PLANT):
    return ms.sample_frf(0, plant, signal(x, WHOLE), DT, N, COV, estimate_noise=True)


def in_time(x, **options):
    y = ms.simulate(PLANT, x * SWEEP, DT, hold=True, noise_cov=COV, key=0)
    return ms.TimeData(x * SWEEP, y, DT, hold=True, **options)


def red(x):
    return ms.NoiseSpectrum.from_filter(RED, DT, x * COV, inputs=COV, n_lines=64)


def estimated_in_loop(x):
    r = SINGLE.sample(DT, 2 * N)
    prompt = ms.Loop(digital(x).plant, digital(x).controller)
    u, y = ms.simulate(prompt, r, DT, noise_cov=red(x), key=0, recorded=True)
    return ms.estimate_frf(SINGLE, y, DT, inputs=u)


def moved(x, model=PLANT):
    return model.with_theta(x * model.theta)


def in_any_basis(fit):
    return fit.model.response(OMEGA), ms.response_std(fit, OMEGA), fit.cost, fit.status, fit.dof


def fitted(x, errors="noise", **options):
    return ms.fit(frf(x), PLANT, errors=errors, **options)


@functools.cache
def identified():
    with jax.ensure_compile_time_eval():
        return ms.identify(frf(1.0), 2).model


@functools.cache
def covered():
    response = 1.1 / (1j * np.array(OMEGA) + 1)
    with jax.ensure_compile_time_eval():
        return ms.cover(
            ms.TransferFunction([1], [1, 1]), ms.FRF.from_response(OMEGA, response, 0.01)
        )


def worst_case(loop):
    return loop.bandwidth, loop.robust_margin, loop.worst_sensitivity_peak, loop.worst_bandwidth


def loop(x):
    return ms.Loop(ms.TransferFunction(x, [1, 0], 0.5), 1.0)


def column(x):
    lag = ms.TransferFunction(x, [1, 1], 0.3 * x)
    return ms.block([[lag, 0.2], [lag * lag, ms.TransferFunction([1, x], [1, 0], 0.1)]])


def digital(x, **options):
    controller = ms.discretize(ms.TransferFunction([0.2 * x, 0.1], [1, 0]), DT, "tustin", prewarp=x)
    return ms.Loop(ms.TransferFunction(x, [1, 1], 0.3 * x), controller, latency=0.1 * x, **options)


def bode(x):
    return ms.FRF.from_response(OMEGA, [x / (1j * w) for w in OMEGA])


def region(x):
    region = ms.confidence_region(frf(x), PLANT)
    return x * region.contains(x * PLANT.theta)


KERNELS = {
    "design_multisine": lambda x: signal(x).sample(DT, N),
    "simulate": lambda x: (records(x), ms.simulate(column(x), SAMPLES, DT, hold=False)),
    "simulate a loop": lambda x: [ms.simulate(f(x), SAMPLES[:, 0], DT) for f in (loop, digital)],
    "algebra": lambda x: [(x * moved(x) - PLANT * PLANT)[0, :](1 + 2j), (-moved(x)).dc_gain()],
    "block": lambda x: column(x).response(OMEGA),
    "estimate_frf": lambda x: [
        (f := ms.estimate_frf(*records(x, omega), DT), f.std, f.stacked(), f.covariance())
        for omega in (OMEGA, WHOLE)
    ],
    "sample_frf": lambda x: (frf(x), ms.sample_frf(0, PLANT, signal(x), DT, N, COV)),
    "from_response": lambda x: ms.FRF.from_response([1, 2], x * jnp.ones(2), x).std,
    "select": lambda x: frf(x).select(outputs=1, inputs=[1, 0]).std,
    "poles": lambda x: [moved(x, m).poles() for name, m in MODELS.items() if name != "parametric"],
    "ml_cost": lambda x: ms.ml_cost(frf(x), PLANT),
    "prediction_error": lambda x: ms.prediction_error(PLANT, *records(x), DT, COV),
    "jacobian": lambda x: ms.jacobian(moved(x), OMEGA),
    "fit": lambda x: (f := fitted(x, "robust", bounds=(-9, 9), criterion="logdet"), f.std),
    "fit with optax": lambda x: fitted(x, optimizer=ADAM).model,
    **{
        f"fit {name}": lambda x, m=m: ms.fit(frf(x, m), m, errors="noise").model
        for name, m in MODELS.items()
    },
    "fit sections": lambda x: in_any_basis(ms.fit(frf(x), identified(), errors="robust")),
    "fit_time_domain": lambda x: ms.fit_time_domain(PLANT, *records(x), DT).model,
    "equivalent_fir": lambda x: ms.equivalent_fir(frf(x), 0.4),
    "interpolate_frf": lambda x: ms.interpolate_frf(frf(x), [1.5], DT),
    "interpolate_lmfd": lambda x: ms.interpolate_lmfd(frf(x), 5, 6).model,
    "levy": lambda x: ms.levy(frf(x), 1, 0),
    "sanathanan_koerner": lambda x: ms.sanathanan_koerner(frf(x), 1, 0),
    "instrumental_variable": lambda x: ms.instrumental_variable(frf(x), 1, 0),
    "frf_error_bound": lambda x: ms.frf_error_bound(signal(x), DT, N, jnp.eye(2), 0.1),
    "mean_square_error_bound": lambda x: ms.mean_square_error_bound(signal(x), DT, N, jnp.eye(2)),
    "parameter_error_bound": lambda x: ms.parameter_error_bound(
        PLANT, signal(x), DT, N, COV, 0.1, 0.8
    ),
    "lipschitz_constant": lambda x: ms.lipschitz_constant(moved(x), signal(1), 0.8),
    "jacobian_condition": lambda x: x * ms.jacobian_condition(PLANT, moved(x), signal(1), 0.8),
    "confidence_region": region,
    "frf_ellipses": lambda x: ms.frf_ellipses(frf(x)),
    "model_error_bound": lambda x: ms.model_error_bound(frf(x), PLANT),
    "NoiseSpectrum": lambda x: (red(x).at(OMEGA), ms.NoiseSpectrum.of(frf(x)).covariance),
    "simulate in colour": lambda x: ms.simulate(PLANT, signal(x), DT, N, noise_cov=red(x), key=0),
    "fit in colour": lambda x: ms.fit(ms.sample_frf(0, PLANT, signal(x), DT, N, red(x)), PLANT).std,
    "estimate_frf in a loop": estimated_in_loop,
    "sample_frf in a loop": lambda x: ms.sample_frf(0, loop(x), SINGLE, DT, N, red(x)),
    "expected_fit": lambda x: ms.expected_fit(loop(x), SINGLE, DT, N, red(x)).std,
    "fit with a prior": lambda x: ms.fit(frf(x), PLANT, prior=fitted(2 * x), errors="noise").std,
    "fisher_information": lambda x: ms.fisher_information(PLANT, signal(x), DT, N, COV),
    "propagate": lambda x: ms.propagate(fitted(x), lambda model: model.poles()).std,
    "response_std": lambda x: ms.response_std(fitted(x), OMEGA),
    "discretize": lambda x: [
        ms.discretize(m, DT, max_delay=1.0)[:4] for m in (moved(x), column(x))
    ],
    "series": lambda x: ms.series(moved(x), MODELS["state_space"]),
    "feedback": lambda x: ms.feedback(moved(x), 0.5),
    "h2_norm": lambda x: [ms.h2_norm(moved(x)), ms.h2_norm(loop(x).closed_loop)],
    "hinf_norm": lambda x: ms.hinf_norm(moved(x)),
    "step_response": lambda x: [
        ms.step_response(m, OMEGA) for m in (moved(x), loop(x).closed_loop, digital(x).closed_loop)
    ],
    "spectral_abscissa": lambda x: ms.spectral_abscissa(loop(x)),
    "Loop": lambda x: (loop(x).margins(), loop(x).stable, loop(x).sensitivity(OMEGA)),
    "Loop, digital": lambda x: (digital(x).margins(), digital(x, hold=False).sensitivity_peak),
    "Loop on a cover": lambda x: worst_case(ms.Loop(covered(), x)),
    "Cover.radius": lambda x: covered().radius(x * np.array(OMEGA)),
    "Cover.weights": lambda x: covered().weights(x * np.array(OMEGA)),
    "Cover.contains": lambda x: x * covered().contains(ms.TransferFunction(x, [1, 1]), OMEGA),
    "Loop on an FRF": lambda x: ms.Loop(bode(x), 0.1, integrators=1).sensitivity_peak,
    "TimeData": in_time,
    "fit jointly": lambda x: ms.fit([frf(x), frf(2 * x)], PLANT, errors="noise").std,
    "sample_models": lambda x: ms.sample_models(0, fitted(x), 2),
}


def bode_data(x, plant):
    omega = np.geomspace(0.3, 30, 30)
    return ms.FRF.from_response(omega, x * plant.response(omega), 0.01)


MODES = ms.Modal([1, 2, 4, 7, 11], 0.05, np.cos(np.arange(15.0)).reshape(5, 3), np.eye(5, 3) + 1)

# Kernels at sizes that take other ways. They compile for long, and are checked only for a GPU.
LARGE = {
    "identify": lambda x: ms.identify(bode_data(x, PLANT), 3, delay="inputs").std,
    "identify records": lambda x: ms.identify(in_time(x), 2, errors="noise").cost,
    "fit records": lambda x: ms.fit(in_time(x, reference=SWEEP), PLANT).std,
    "fit of 40 parameters": lambda x: ms.fit(bode_data(x, MODES), MODES).std,
    "lipschitz_constant of 40": lambda x: ms.lipschitz_constant(
        moved(x, MODES), ms.design_multisine(np.arange(1, 9), 3), 0.8, fixed="output_shapes"
    ),
    "interpolate_lmfd of 40": lambda x: (
        ms.interpolate_lmfd(
            ms.FRF.from_response(np.arange(1, 21), x * np.arange(1, 21)), 20, 20
        ).model
    ),
}

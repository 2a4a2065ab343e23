"""`simulate`: a model or a loop, driven by a multisine or by any samples."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import each, is_traced, local, numeric, scalar, to_device
from msjax._frames import in_order_of
from msjax._pytree import over_stack
from msjax._types import ArrayLike, KeyLike, Scalar
from msjax.frf.noise.drawing import with_noise
from msjax.frf.noise.spectrum import Noise
from msjax.loops.in_time.closed import Inputs, signals_of
from msjax.loops.in_time.step import superposed
from msjax.loops.loop import Loop
from msjax.models.algebra.connection import Connection, has_loop_delay
from msjax.models.algebra.operations import System, system_of
from msjax.models.model import HasModel, Model, model_kernel
from msjax.models.sampled.driven import outputs_of
from msjax.models.sampled.hold import in_samples
from msjax.models.sampled.system import Digital, DiscreteSystem, period_of
from msjax.models.simulate import steady_state
from msjax.signals.multisine import Multisine


class LoopSignals(NamedTuple):
    """The plant's inputs and outputs in a loop, from `simulate`.

    Attributes:
        u: (samples, n_u) what acts on the plant just after each sample, the disturbance included.
        y: (samples, n_y) its outputs, with the output disturbance but without the sensors' noise
            unless they are `recorded`.

    Examples:
        >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0]), controller=2.0)
        >>> u, y = ms.simulate(loop, np.ones(3), 0.5)
        >>> print(u[:, 0].round(3), y[:, 0].round(3))
        [2.    0.736 0.271] [0.    0.632 0.865]
    """

    u: Float[Array, "... samples n_u"]
    y: Float[Array, "... samples n_y"]


def simulate(
    model: System | DiscreteSystem | Loop,
    u: Multisine | ArrayLike,
    dt: Scalar,
    n_samples: int | None = None,
    *,
    t0: Scalar = 0.0,
    noise_cov: Noise | None = None,
    key: KeyLike | None = None,
    hold: bool = True,
    x0: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    output_disturbance: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    recorded: bool = False,
) -> Any:
    """Simulate a model or a loop, exactly, for a multisine in steady state or for any samples.

    A `Multisine` has each line multiplied by G(iω), so there is no transient, and lines may lie
    above the Nyquist frequency. Samples are taken as zero before the first one. Their response has
    no error of discretisation, whatever the delay, unless that lies inside a continuous loop: it
    then has the accuracy of `step_response`.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: A model or a fit. For samples also a stack, a `DiscreteSystem` or a `Loop`.
        u: A multisine, or samples: (samples, n_u), (samples,) for one input, or (m, samples, n_u)
            for several records. For a loop it is the reference, (samples, n_y). The columns of a
            frame are picked by name if it has all those of the model.
        dt: The sampling period in seconds. For a digital loop it is the controller's, or a whole
            fraction of that to see between its samples.
        n_samples: For a multisine, the number of samples in each experiment.
        t0: For a multisine, the time of the first sample in seconds.
        noise_cov: The covariance Σ of white Gaussian output noise, in squared output units: one
            number, (n_y,) or (n_y, n_y). Or a `NoiseSpectrum`, which is stationary from the first
            sample on. None or 0 gives no noise. In a loop it adds to `noise`.
        key: A JAX key or an integer seed, which `noise_cov` needs.
        hold: Whether each sample is held until the next, or else joined to it by a straight line.
        x0: (n,) the state of `model.to_state_space()` at the first sample. By default it is zero.
        disturbance: For a loop, (samples, n_u) to add to the plant's inputs.
        output_disturbance: For a loop, (samples, n_y) to add to the plant's outputs.
        noise: For a loop, (samples, n_y) to add to what the controller measures.
        recorded: For a loop, give the signals as a recorder has them: the outputs with the noise
            that the controller saw, and the inputs with any that a `NoiseSpectrum` has for them.

    Returns:
        The outputs at the times `t0 + k·dt`: (m, n_samples, n_y) for a multisine, and else
        (samples, n_y) after the leading axes of a stack and of `u`. A loop gives `LoopSignals`.

    Raises:
        ValueError: If the channels do not match, noise has no key, an option does not apply, or a
            model that is not rational is given samples.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> ms.simulate(plant, u, 0.1, 200, noise_cov=0.01, key=0).shape
        (1, 200, 1)
        >>> lag = ms.TransferFunction([1], [1, 1], delay=0.25)
        >>> print(ms.simulate(lag, np.ones(4), 0.5)[:, 0].round(3))
        [0.    0.221 0.528 0.713]
    """
    of_loops = {
        "disturbance": disturbance,
        "output_disturbance": output_disturbance,
        "noise": noise,
    }
    if not isinstance(model, Loop):
        _refuse(of_loops | {"recorded": recorded or None}, "a Loop")
    if isinstance(u, Multisine):
        _refuse({"x0": x0, "hold": None if hold is True else hold}, "samples, and not a multisine")
        if isinstance(model, Loop | DiscreteSystem):
            raise ValueError(
                f"a {type(model).__name__} takes samples: pass u.sample(dt, n_samples)"
            )
        if n_samples is None:
            raise ValueError("a multisine needs n_samples, the length of each experiment")
        plant = model.model if isinstance(model, HasModel) else model
        clean = steady_state(plant, u, dt, n_samples, t0)
        return with_noise(clean, noise_cov, key, dt, response=plant.response)
    _refuse({"n_samples": n_samples, "t0": t0 if is_traced(t0) or t0 else None}, "a Multisine")
    if not isinstance(hold, bool | np.bool_):
        raise ValueError(f"hold is True for steps or False for straight lines, not {hold!r}")
    dt, hold = scalar(dt, "dt", positive=True), bool(hold)
    if isinstance(model, Loop):
        _refuse({"x0": x0}, "a model: a loop starts from rest")
        return _of_loop(model, u, dt, hold, of_loops, noise_cov, key, recorded)
    system = system_of(model)
    samples = _samples(u, "u", system.inputs, system.n_inputs)
    if system._depth and getattr(noise_cov, "inputs", None) is not None:
        raise ValueError("noise on the inputs takes one model: use jax.vmap over the stack")
    clean = _of_model(system, samples, dt, hold, x0)
    return with_noise(clean, noise_cov, key, dt, response=system.response)


def _of_model(model: Model, samples: Any, dt: Any, hold: bool, x0: Any) -> Array:
    period = period_of(model)
    if period is not None and not is_traced(period, dt) and not np.allclose(period, dt, 1e-6, 0):
        raise ValueError(f"dt is {dt:g} s, but the system runs at {np.max(period):g} s: pass that")
    if x0 is not None:
        by_output = model.delay is not None and model.delay.shape[model._depth + 1 :] == (1,)
        if by_output or isinstance(model, Connection):
            raise ValueError("x0 needs a model with one set of states, and no delays by output")
        x0 = numeric(x0, "x0").reshape(-1)
        n = (model if isinstance(model, Digital) else model.to_state_space()).A.shape[-1]
        if len(x0) != n:
            raise ValueError(f"x0 has {len(x0)} values, but the model has {n} states")
    if has_loop_delay(model) or (period is not None and not isinstance(model, Digital)):
        return superposed(model, samples, dt, hold)
    return _driven(model, samples, dt, x0, hold=hold)


@model_kernel("hold")
def _driven(model: Model, samples: Array, dt: Array, x0: Array | None, hold: bool) -> Array:
    def one(model: Model) -> Array:
        record = functools.partial(outputs_of, model, dt=dt, hold=hold, x0=x0)
        return record(samples) if samples.ndim == 2 else each(record, samples)

    return over_stack(one, model, model._depth)


def _of_loop(
    loop: Loop,
    r: Any,
    dt: Any,
    hold: bool,
    others: dict[str, Any],
    noise_cov: Any,
    key: Any,
    recorded: bool,
) -> LoopSignals:
    n_y, n_u = loop._shape()
    reference, given = _samples(r, "the reference", loop.outputs, n_y), []
    for name, values in others.items():
        names, n = (loop.inputs, n_u) if name == "disturbance" else (loop.outputs, n_y)
        shape = (*reference.shape[:-1], n)
        given.append(np.zeros(shape) if values is None else _samples(values, name, names, n))
        if given[-1].shape != shape:
            raise ValueError(
                f"{name} has shape {given[-1].shape}, but the reference calls for {shape}"
            )
    inputs = to_device(Inputs(reference, *given))
    inputs = inputs._replace(noise=with_noise(inputs.noise, noise_cov, key, dt))
    u, y = signals_of(loop._closed, inputs, dt, hold)
    if recorded:
        latency = getattr(loop._closed.first, "latency", 0.0)
        if not is_traced(latency, dt) and np.any(in_samples(local(latency), dt)[1] > 0):
            warnings.warn(
                "the latency is no whole number of samples, so the inputs change between the "
                "samples that are recorded, and an FRF from those has a false lead: make it a "
                "delay of the plant",
                stacklevel=3,
            )
        u, y = (
            with_noise(u, noise_cov, key, dt, side="inputs"),
            y + inputs.noise[(None,) * loop._depth],
        )
    return LoopSignals(u, y)


def _samples(values: Any, name: str, names: tuple[str, ...] | None, n: int) -> Any:
    """Checked samples (samples, n) or (m, samples, n)."""
    samples = numeric(in_order_of(names, values, name), name)
    samples = samples[:, None] if samples.ndim == 1 and n == 1 else samples
    if samples.ndim not in (2, 3) or samples.shape[-1] != n or not samples.size:
        raise ValueError(
            f"{name} has shape {samples.shape}, but must be (samples, {n}) or (records, samples, "
            f"{n}); are the axes swapped?"
        )
    return samples


def _refuse(options: dict[str, Any], owner: str) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"{given[0]} applies only to {owner}: leave it out")

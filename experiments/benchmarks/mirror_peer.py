"""freq-statespace on the mirror at order 28: a subspace start, then 5000 BFGS steps."""

import numpy as np

from experiments import mirror


def identify():
    """The test score."""
    import freq_statespace as fss
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    data = fss.create_data_object(*mirror.load("train"), mirror.RATE)
    model = fss.lin.subspace_id(data, 28, logging_enabled=False)
    solver = optimistix.BFGS(rtol=1e-12, atol=1e-12)
    model = fss.lin.optimize(model, data, solver=solver, max_iter=5000, print_every=-1)
    A, B, C, D = map(np.asarray, (model.A, model.B_u, model.C_y, model.D_yu))
    into, out = 1 / np.ravel(model.norm.u_std), np.ravel(model.norm.y_std)[:, None]
    z = np.exp(2j * np.pi * np.fft.rfftfreq(mirror.PERIOD))
    return mirror.score(A, B * into, out * C, out * D * into, z)

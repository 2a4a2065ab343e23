"""The few functions of frequency that make up the slopes of sections, and their sums over the data.

There are F of them: two levels of `Sections.functions`, the constant, and s. The normal equations
need nothing else of the data, so another kind of data needs only another class like this one.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from msjax._arrays import dot, epsilon, namespace
from msjax._linalg import cholesky, diagonal, invert_lower, preconditioned, ridge
from msjax._pytree import pytree
from msjax.frf.noise.weights import Weights
from msjax.models.sections import Sections

if TYPE_CHECKING:
    from msjax.fitting.sections.target import Target


@pytree
class Functions:
    """The functions of a model on an FRF. Signals are (n_y, n_u, 2·lines), with no delay.

    Attributes:
        data: the target with the model's delay taken out.
        own: what `Sections.functions` gives.
        rows: (F, 2·lines) all the functions.
    """

    data: "Target"
    own: Any
    rows: Any

    @staticmethod
    def of(model: Sections, target: "Target", levels: int) -> "Functions":
        omega, own = target.omega, model.functions(target.omega, levels)
        shared = namespace(omega).concatenate([0 * omega + 1, 0 * omega, 0 * omega, omega])
        rows = [own[:, :4].reshape(-1, 2 * len(omega)), shared.reshape(2, -1)]
        return Functions(target.undelayed(model.delay), own, namespace(rows).concatenate(rows))

    @property
    def weights(self) -> Weights:
        return self.data.weights

    def fitted(self, model: Sections) -> Any:
        return model.rational(self.own).reshape(self.data.response.shape)

    def error(self, model: Sections) -> Any:
        """The residual of a model with these poles and delays."""
        return self.data.response - self.fitted(model)

    def without(self, direct: Any) -> Any:
        """The residual of a model that has only this feedthrough."""
        return self.data.response - direct.reshape(*self.data.shape, 1) * self.rows[-2][None, None]

    def weigh(self, error: Any) -> Any:
        return self.weights.weigh(error)

    def gram(self) -> Any:
        """(1 or groups, F, e, F, e), as `Weights.gram` gives it."""
        return self.weights.gram(self.rows, self.data.shape[1])

    def sums(self, weighed: Any) -> Any:
        """(k, entries, F): the products of k weighed signals with the functions."""
        return _sums(weighed, self.rows)

    def own_sums(self, weighed: Any) -> Any:
        """`sums` of one signal, with three levels of the sections' functions and no others."""
        return _sums(weighed[None], self.own.reshape(-1, self.own.shape[2]))

    def sums_by_s(self, weighed: Any) -> Any:
        """`sums` of one signal, with −s times each function, which is its slope by a delay."""
        real, imag = namespace(weighed).split(weighed, 2, axis=-1)
        omega = self.data.omega[None, None]
        return self.sums(
            namespace(real, omega).concatenate([-omega * imag, omega * real], -1)[None]
        )

    def signals(self, factors: Any) -> Any:
        """(k, signal): the sums of the functions with factors (k, F, entries)."""
        signals = dot(factors.swapaxes(1, 2).reshape(-1, len(self.rows)), self.rows)
        return signals.reshape(-1, *self.data.response.shape)

    def orthonormal(self, e: int) -> tuple[Any, Any]:
        """A square root of `gram`, and the map from a weighed signal to the same coordinates.

        The root, (1 or groups, m, F·e), turns the factors of a response into a vector whose squared
        norm is that of the whitened response. The map gives (groups, m, 1).
        """
        xp, n, data = namespace(self), len(self.rows), self.data
        weight = xp.tile(data.line_weight, 2)[None]
        rows, factor = preconditioned((self.rows * weight)[None])
        functions = rows[0, :, : weight.size] / weight
        gram = data.weights.gram(functions, data.shape[1]).reshape(-1, n * e, n * e)
        size = diagonal(gram).reshape(len(gram), n, e).max(axis=1)
        size = xp.where(size > 0, size, epsilon(size) * size.max())  # An entry never measured.
        extra = ridge(gram) * xp.tile(size, (1, n))[:, None] * np.eye(n * e, dtype=bool)[None]
        lower = cholesky(gram + extra)
        whitener = invert_lower(lower)

        def white(weighed: Any) -> Any:
            return dot(whitener, grouped(_sums(weighed[None], functions), e).swapaxes(1, 2))

        return dot(factor, lower.reshape(len(gram), n, -1)).reshape(lower.shape).swapaxes(
            1, 2
        ), white


def grouped(sums: Any, e: int) -> Any:
    """(groups, k, F·e) from `sums`, for groups of e entries."""
    k, entries, n = sums.shape
    return sums.reshape(k, entries // e, e, n).transpose(1, 0, 3, 2).reshape(entries // e, k, n * e)


def _sums(weighed: Any, rows: Any) -> Any:
    return dot(weighed.reshape(-1, rows.shape[1]), rows.T).reshape(len(weighed), -1, len(rows))

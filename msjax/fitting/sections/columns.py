"""The columns of J for a sum of sections, as coefficients of a few functions of frequency.

There are F functions: four a section, a constant, and s. The outputs fall into groups of e entries,
as `Weights.gram` says, so a response is stored as (groups, F·e). Both classes here multiply such
rows by their columns, and use that each column touches one section alone.
"""

from typing import Any

import numpy as np

from msjax._arrays import dot, namespace
from msjax.fitting.sections.parameters import nonlinear, width
from msjax.fitting.sections.target import Target
from msjax.models.sections import Sections, applied


class LinearColumns:
    """The columns for the gains and the feedthrough, which do not depend on their values."""

    def __init__(self, model: Sections, e: int, curved: bool) -> None:
        self.n, _, self.v = model.inputs.shape
        self.e, self.groups, self.size = e, model.direct.size // e, (4 * self.n + 2) * e
        self.resolvents = model.resolvents(2 if curved else 1)
        # The shape is (sections, functions, columns of C, v), where v is the number of columns of
        # B.
        self.rows = applied(self.resolvents[0], model.inputs) * model.used[:, None, :, None]
        self.has_direct = model.has_direct

    def against(self, rows: Any) -> Any:
        """The products (groups, rows, m) of rows (groups, rows, F·e) with these columns."""
        xp, n, v, g = namespace(rows, self.rows), self.n, self.v, self.e // self.v
        lead = rows.shape[:2]
        own = rows[:, :, : 4 * n * self.e].reshape(lead[0] * lead[1], n, 4, g, v)
        own = own[:, :, :2].transpose(1, 0, 3, 2, 4).reshape(n, lead[0] * lead[1] * g, 2 * v)
        gains = dot(own, self.rows.transpose(0, 1, 3, 2).reshape(n, 2 * v, 2))
        gains = gains.reshape(n, *lead, g, 2).transpose(1, 2, 0, 4, 3).reshape(*lead, 2 * n * g)
        direct = rows[:, :, 4 * n * self.e : (4 * n + 1) * self.e].reshape(*lead, g, v)
        direct = direct.swapaxes(2, 3).reshape(*lead, self.e) * self.has_direct
        return xp.concatenate([gains, direct], axis=2)

    def combined(self, values: Any) -> Any:
        """(k, F, entries): the sums of these columns with factors (k, groups, m)."""
        xp, n, v, k = namespace(values, self.rows), self.n, self.v, len(values)
        values = (
            values.reshape(k, self.groups, 2 * n + v, -1).swapaxes(1, 2).reshape(k, 2 * n + v, -1)
        )
        gains = values[:, : 2 * n].reshape(k, n, 1, 2, values.shape[2], 1)
        own = (gains * self.rows[None, :, :, :, None]).sum(axis=3)
        own = xp.pad(own, ((0, 0), (0, 0), (0, 2), (0, 0), (0, 0))).reshape(
            k, 4 * n, values.shape[2] * v
        )
        direct = values[:, 2 * n :].swapaxes(1, 2).reshape(k, 1, -1) * self.has_direct
        return xp.concatenate([own, direct, 0 * direct], axis=1)


class Columns:
    """The columns for the nonlinear parameters x."""

    def __init__(self, model: Sections, basis: LinearColumns, target: Target) -> None:
        xp, n, v, w = namespace(model), basis.n, basis.v, width(model)
        self.xp, self.model, self.basis, self.w = xp, model, basis, w
        self.free = nonlinear(model, mask=True)[: n * w].reshape(n, w)
        # `slopes` are the derivatives of `basis.rows` by each section's parameters. The shape is
        # (sections, parameters, functions, columns of C, columns of B).
        slopes = applied(basis.resolvents[1], model.inputs)
        if w > 2:
            by_inputs = _by_inputs(basis.resolvents[0], v)
            by_inputs = xp.concatenate([by_inputs, 0 * by_inputs], axis=2)
            slopes = xp.concatenate([slopes, by_inputs], axis=1)
        kept = self.free[:, :, None, None, None] & model.used[:, None, None, :, None]
        self.slopes = slopes * kept
        # `self.own` is each section's C times its `slopes`. Its shape is (groups of outputs,
        # sections, parameters, functions · entries of a group).
        self.gains = model.gains.reshape(n, 2, basis.groups, basis.e // v).transpose(2, 0, 1, 3)
        gains, slopes = self.gains[:, :, None, None, :, :, None], self.slopes[None, ..., None, :]
        own = (
            gains[:, :, :, :, 0] * slopes[:, :, :, :, 0]
            + gains[:, :, :, :, 1] * slopes[:, :, :, :, 1]
        )
        self.own = own.reshape(basis.groups, n, w, 4 * basis.e)
        self.delays = None
        if model.delay is not None:
            unit = np.eye(model.delay.size, dtype=bool).reshape(-1, *model.delay.shape)
            self.channels = target.delayed_entries(unit)
            by_delay = -_times_s(model)[None] * self.channels.reshape(len(unit), 1, -1)
            by_delay = by_delay.reshape(len(unit), 4 * n + 2, basis.groups, basis.e)
            self.delays = by_delay.transpose(2, 0, 1, 3).reshape(basis.groups, len(unit), -1)

    def times(self, gram: Any) -> Any:
        """(groups, x, F·e): each column times the Gram matrix."""
        basis, n = self.basis, self.basis.n
        own = gram[:, : 4 * n * basis.e].reshape(len(gram), n, 4 * basis.e, basis.size)
        rows = dot(self.own, own).reshape(basis.groups, n * self.w, basis.size)
        if self.delays is None:
            return rows
        return self.xp.concatenate([rows, dot(self.delays, gram)], axis=1)

    def against(self, rows: Any) -> Any:
        """The products (rows, x) of (groups, rows, F·e) with these columns, over all groups."""
        basis, n, n_rows = self.basis, self.basis.n, rows.shape[1]
        own = rows[:, :, : 4 * n * basis.e].reshape(basis.groups, n_rows, n, 4 * basis.e)
        own = own.transpose(2, 1, 0, 3).reshape(n, n_rows, basis.groups * 4 * basis.e)
        columns = self.own.transpose(1, 0, 3, 2).reshape(n, own.shape[2], self.w)
        products = dot(own, columns).swapaxes(0, 1).reshape(n_rows, n * self.w)
        if self.delays is None:
            return products
        by_delay = dot(rows, self.delays.swapaxes(1, 2)).sum(axis=0)
        return self.xp.concatenate([products, by_delay], axis=1)

    def against_each(self, rows: Any) -> Any:
        """`against` for each group apart: (groups, rows, x), from (1 or groups, rows, F·e)."""
        basis, n, n_rows = self.basis, self.basis.n, rows.shape[1]
        own = rows[:, :, : 4 * n * basis.e].reshape(len(rows), n_rows, n, 4 * basis.e)
        products = dot(self.own, own.transpose(0, 2, 3, 1)).reshape(
            basis.groups, n * self.w, n_rows
        )
        if self.delays is not None:
            products = self.xp.concatenate(
                [products, dot(self.delays, rows.swapaxes(1, 2))], axis=1
            )
        return products.swapaxes(1, 2)

    def combined(self, x: Any) -> Any:
        """(k, F, entries): the sums of these columns with factors (k, x)."""
        basis, n, k = self.basis, self.basis.n, len(x)
        own = dot(x[:, : n * self.w].reshape(k, n, self.w).swapaxes(0, 1)[None], self.own)
        rows = own.swapaxes(1, 2).reshape(basis.groups, k, 4 * n * basis.e)
        rows = self.xp.pad(rows, ((0, 0), (0, 0), (0, 2 * basis.e)))
        if self.delays is not None:
            rows = rows + dot(x[None, :, n * self.w :], self.delays)
        return (
            rows.reshape(basis.groups, k, -1, basis.e)
            .transpose(1, 2, 0, 3)
            .reshape(k, 4 * n + 2, -1)
        )

    def curvature(self, moments: Any) -> tuple[Any, Any]:
        """The residual's products with the second derivatives within each section."""
        basis, model, w = self.basis, self.model, self.w
        xp, n, v, g = self.xp, basis.n, basis.v, basis.e // basis.v
        moments = moments.reshape(basis.groups, n, 6, g, v)
        # The shape of `pulled` is (sections, functions, columns of C, columns of B).
        pulled = (moments[:, :, :, None] * self.gains[:, :, None, :, :, None]).sum(axis=(0, 4))
        second = applied(basis.resolvents[2], model.inputs)
        blocks = (second * pulled[:, None, None]).sum(axis=(3, 4, 5))
        if w > 2:
            mixed = basis.resolvents[1][..., None] * pulled[:, None, :4, :, None]
            mixed = mixed.sum(axis=(2, 3)).reshape(n, 2, 2 * v)
            below = xp.pad(mixed.swapaxes(1, 2), ((0, 0), (0, 0), (0, 2 * v)))
            blocks = xp.concatenate([xp.concatenate([blocks, mixed], axis=2), below], axis=1)
        blocks = blocks * (self.free[:, :, None] & self.free[:, None])
        same = np.eye(n, dtype=bool)[:, None, :, None]
        hessian = (blocks[:, :, None] * same).reshape(n * w, n * w)
        cross = self.slopes[None, ..., None, :] * moments[:, :, None, :4, None]
        cross = cross.sum(axis=(3, 6)).reshape(basis.groups, n, w, 1, 2 * g) * same[None]
        cross = cross.reshape(basis.groups, n * w, 2 * n * g)
        return hessian, xp.pad(cross, ((0, 0), (0, 0), (0, basis.e)))


def _by_inputs(resolvents: Any, v: int) -> Any:
    """(K, 2·v, function, column of C, v): the slopes of resolvents · B by the entries of B."""
    unit = np.eye(v, dtype=bool)[None, None, :, None, None, :]
    slopes = resolvents.transpose(0, 3, 1, 2)[:, :, None, :, :, None] * unit
    return slopes.reshape(len(slopes), 2 * v, 2, 2, v)


def _times_s(model: Sections) -> Any:
    """(F, entries): the coefficients of s times the response."""
    xp, n = namespace(model), len(model.den)
    numerators = model.numerators().reshape(n, 2, model.direct.size) * model.scale[:, None, None]
    first, second = numerators[:, 0], numerators[:, 1]
    paired, p, q = model.paired[:, None], model.den[:, :1], model.den[:, 1:]
    # With x = s / scale and d = x² + qx + p, the products by x reduce to the section's own
    # functions and a constant: x²/d = 1 − p/d − qx/d, and x/(x + p) = 1 − p/(x + p).
    own = [-p * xp.where(paired, second, first), paired * first - q * second, 0 * first, 0 * first]
    constant = (second + ~paired * first).sum(axis=0)
    rows = xp.stack(own, axis=1).reshape(4 * n, model.direct.size)
    return xp.concatenate([rows, constant[None], model.direct.reshape(1, -1)])

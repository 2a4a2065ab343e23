"""The constraints under which `identify` found a model, so that a later fit keeps them."""

from typing import Any

from msjax._pytree import keyed, pytree, static


@pytree
class Constraints:
    """The constraints that come with an identified model.

    Besides these, its delays are not negative, and a feedthrough that is exactly zero stays so.
    That is read from the values, since under `vmap` it differs from lane to lane.

    A state space with constraints is block diagonal: blocks of two states, then the rigid-body
    modes, then a single real pole if one is left over, and last the integrators.

    Attributes:
        least_width: for each two states, a lower bound on 2ζω in rad/s, or zero; None for
            polynomials.
        relative_degree: for a state space, the least one if that is above 1; otherwise 0.
    """

    least_width: Any
    stable: bool = static()
    rigid_body: int = static()
    integrators: int = static()
    relative_degree: int = static(default=0)

    @property
    def at_zero(self) -> int:
        """The number of poles kept at the origin."""
        return 2 * self.rigid_body + self.integrators


def constraints_field() -> Any:
    """The field of a model for its constraints. Checkpoints know it by the key "_holds"."""
    return keyed("_holds", default=None)

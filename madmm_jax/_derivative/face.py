"""The active face at a point that a solve has reached, and whether it is the solution's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._geometry.setup import Point, Setup
from .._newton.active.steps import Factored
from .._newton.composite import Composite
from .._tools.arrays import epsilon, noise
from .._tools.batch import grouped_on_cpu
from .._tools.queues import only_in_groups
from .._tools.reductions import totals
from .._tools.tree import select
from . import tuning
from .barriers import with_barriers
from .central import centre
from .kkt import Equilibration, Estimate
from .polish import Polished, polish
from .sensitivity import Sensitivity, solver_of


class Face(NamedTuple):
    """Where to linearize."""

    at: Estimate
    units: Equilibration
    point: Point
    """What to return."""
    usable: Array
    """Whether the solve ended with a point that stands for a solution."""
    known: Array
    polished: Array
    contradiction: Array
    """See `Polished`."""
    factored: Factored | None = None

    def refused_if(self, doubt: Array) -> "Face":
        contradiction = jnp.where(doubt, jnp.inf, self.contradiction)
        return self._replace(known=self.known & ~doubt, contradiction=contradiction)


def _polish(system: Sensitivity) -> Polished:
    return polish(system, jnp.array(True))


class Linearization(NamedTuple):
    """A solve's point, with the linearized system there."""

    system: Sensitivity
    point: Point
    usable: Array

    @staticmethod
    def of(setup: Setup, point: Point, usable: Array) -> "Linearization":
        """A point that is not usable is replaced by one that has no NaN to spread."""
        model, w = setup.model, setup.model.first_point()
        if model.is_sampled:  # for `off_the_boundary`
            setup = setup._replace(model=model.starting_at(model.w.into_domain(w)))
        zeros = jax.tree.map(jnp.zeros_like, point)
        point = select(usable, point, zeros._replace(w=jnp.where(jnp.isfinite(w), w, 0)))
        composite = Composite(with_barriers(setup.model, setup.settings.smoothing))
        # Newton steps use a factorization that fits, even if the derivative's own solve must not.
        forced = setup.settings.options.backward == "direct"
        solver = solver_of(composite, "direct" if forced else "auto")
        direct = solver.is_direct(composite.typical_system())
        units, at = Equilibration.at(setup, point), Estimate.of(composite, point)
        return Linearization(Sensitivity(composite, units, at, direct, solver), point, usable)

    def unknown_face(self) -> Face:
        no, system = jnp.array(False), self.system
        unknown = jnp.full_like(system.units.sigma, jnp.inf)
        return Face(system.at, system.units, self.point, self.usable, no, no, unknown)

    def face(self, wanted: Array, tol: Array, vouched: Array, error: Array | None = None) -> Face:
        """It is known if Newton's method converges on it, which is tried only where it is `wanted`.

        With a tolerance of zero the user has asked for the point as it is. Large multipliers pass
        only if the point is `vouched` for by the user's own solve. `error` is its backward error,
        if Newton steps on the active set may have left nothing to polish.
        """
        system, unknown = self.system, self.unknown_face()
        composite, step = system.composite, system.units.step
        tried = wanted & self.usable & (tol > 0) & system.direct
        if system.solver.is_iterative:
            at = Estimate.near(composite, system.at.y, system.at.argument(step), step)
            found = Polished(at, unknown.known, unknown.contradiction)
        elif error is not None:
            as_it_is = Polished(system.at, jnp.array(True), unknown.contradiction)
            rough = tried & ~(error <= tuning.exact(error.dtype))
            found = only_in_groups(rough, _polish, system, as_it_is, system.group)
        else:
            found = grouped_on_cpu(polish, system.group)(system, tried)
        known = tried & found.exact
        polished = known | (tried & (found.contradiction <= tol))
        face = unknown._replace(
            at=found.at,
            point=select(polished, found.at.point(composite), self.point),
            known=known | (self.usable & (tol == 0)),
            polished=polished,
            contradiction=jnp.where(polished, found.contradiction, jnp.inf),
        )
        if not composite.model.widened:
            return face
        return face.refused_if(tried & ~vouched & self._rests_on_rounding(found.at))

    def central_face(self) -> Face:
        """For derivatives that are smoothed. The point to return stays the solution."""
        found = grouped_on_cpu(centre, self.system.group)(self.system, self.usable)
        known = self.usable & found.exact
        return self.unknown_face()._replace(at=found.at, known=known, polished=self.system.direct)

    def _rests_on_rounding(self, at: Estimate) -> Array:
        """Whether the multipliers are so large that the rounding of G changes Gᵀλ.

        A small tolerance can lead to such a point, held by rows that are meant to be dependent.
        """
        (dual_size, primal_size), model = at.sizes(self.system.units), self.system.composite.model
        own = jnp.maximum(primal_size, self.system.units.dual)
        return epsilon(model.user_dtype) * dual_size > tuning.least_multiplier * own

    def error(self, at: Estimate) -> Array:
        """The KKT residual's Euclidean norm, which one slow entry among many does not hold up."""
        return self.system.units.residual_norm(at.residuals(self.system.composite))

    def jacobian_change(self, old: Estimate, new: Estimate) -> Array:
        """Of the prox, along a random direction, over the smaller of what it keeps and removes."""
        composite, units = self.system.composite, self.system.units
        step, rows = units.step, units.rows
        direction = noise(len(step), step.dtype)

        def excess(z: Array) -> Array:
            return rows * composite.resolve(z, step).excess

        before, after = (
            jax.jvp(excess, (at.argument(step),), (direction / rows,))[1] for at in (old, new)
        )
        change, removed, kept = totals((after - before) ** 2, after**2, (direction - after) ** 2)
        return jnp.sqrt(change / (jnp.minimum(removed, kept) + 1))

"""CG with Meurant, Papež and Tichý's adaptive estimate of its error in the A-norm.

Step j lowers ‖e‖²_A by Δⱼ = γⱼ rⱼᵀMrⱼ, so after step k the sum Cⱼ = Δⱼ + … + Δₖ is a lower bound on
‖eⱼ‖²_A. It is accepted as an estimate once the newest Δ, times the most by which an earlier Δ
understated what followed it, is at most a share τ of it.

That rule is fooled when the error stalls, as it does on a medium with stiff inclusions. The
residual often stays large there, so we add a guard: the error that is left is never taken to be a
smaller share of the progress made than the residual is of the first one, or of b.
"""

from typing import NamedTuple

from calsolve.linalg.deferred import Array, jnp, lax
from calsolve.linalg.methods.cg import CG, State
from calsolve.linalg.methods.solver import Correction, Flag, Stop, by_column
from calsolve.linalg.vectors import Values, divide, root

TAU = 0.25
MEMORY = 1e-4
"""Steps count towards the safety factor back to where ‖e‖²_A was larger by the inverse of this."""


class Estimate(NamedTuple):
    """``lower`` is certain. ``upper`` holds unless the error stalls; ∞ if none was accepted."""

    lower: Values
    upper: Values


class _Sums(NamedTuple):
    """Δⱼ and Cⱼ of recent steps, in a ring. ``accepted`` counts the iterates with an estimate."""

    state: State
    numbers: Array
    drops: Array
    sums: Array
    accepted: Array
    latest: Array
    """Cⱼ of the last of those."""
    progress: Array
    """C₀ / scale². The ring may have forgotten C₀."""
    scale: Array
    """The smaller of ‖r₀‖ and ‖b‖."""


class AdaptiveCG(CG):
    """``stop.seen`` limits the estimate. Without it, CG looks ahead until its iterate has one."""

    def _advance(self, old: _Sums, stop: Stop, reference: Array) -> _Sums:
        new, k = self.step(old.state, stop, reference), old.state.steps
        drop, slot = new.gamma * old.state.rz, k % len(old.numbers)
        index, drops = old.numbers.at[slot].set(k), old.drops.at[slot].set(drop)
        sums, earlier = old.sums.at[slot].set(0.0) + drop, (index >= 0) & (index < k)
        waiting = jnp.where(index >= old.accepted, sums, 0.0).max()
        start = jnp.where(earlier & (waiting <= MEMORY * sums), index, 0).max()
        safety = divide(sums, drops, earlier & (index >= start) & (drops > 0)).max()
        progress = old.progress + divide(drop, old.scale**2, old.scale > 0)
        left = jnp.maximum(safety * drop, progress * old.state.size**2)
        passes = earlier & (index >= old.accepted) & (left <= TAU * (sums - drop)) & (drop > 0)
        accepted = jnp.maximum(jnp.where(passes, index + 1, 0).max(), old.accepted)
        latest = jnp.where(passes.any(), jnp.where(passes, sums, jnp.inf).min(), old.latest)
        return _Sums(new, index, drops, sums, accepted, latest, progress, old.scale)

    def iterate(self, r: Array, stop: Stop, reference: Array) -> Correction:
        if r.ndim > 1:
            return by_column(self.iterate, r, stop, reference)
        plain, budget = stop.replace(residual=None, seen=None), max(10 * len(r), 100)

        def step(old: _Sums) -> _Sums:
            # The estimate steers the loop, and has no derivative.
            new = self._advance(old, plain, reference)
            state, new = new.state, lax.stop_gradient(new)
            flag = stop.overrule(state.flag, state.size, root(new.latest / (1 - TAU)), reference)
            return new._replace(state=state._replace(flag=flag))

        ring, first = (
            jnp.zeros(min(budget, max(4096, len(r) // 16))),
            self.init(r, plain, reference),
        )
        first = first._replace(
            flag=stop.overrule(first.flag, first.size, jnp.asarray(jnp.inf), reference)
        )
        scale = jnp.minimum(first.size, reference)  # a noisy x₀ can make r₀ far larger than b
        unused, unknown = (ring - 1).astype(int), jnp.asarray(jnp.inf)
        start = _Sums(first, unused, ring, ring, first.steps, unknown, ring[0], scale)
        end = stop.loop(lambda s: stop.allows(s.state.flag, s.state.steps), step, start)
        x, steps, flag = end.state.x, end.state.steps, end.state.flag
        own, end, reference = lax.stop_gradient((self, end, reference))

        # Having met `seen`, the iterate is at least as good as the earlier one that was estimated.
        enough = (flag == Flag.TOLERANCE) & (stop.seen is not None)
        resumed = jnp.where((flag == Flag.TOLERANCE) & ~enough, int(Flag.RUNNING), flag)

        def going(carry: tuple[_Sums, Array]) -> Array:
            state = carry[0].state
            return (
                (state.flag == Flag.RUNNING)
                & (carry[0].accepted <= steps)
                & (state.steps < steps + budget)
            )

        def look(carry: tuple[_Sums, Array]) -> tuple[_Sums, Array]:
            new = own._advance(carry[0], Stop(budget), reference)
            return new, carry[1] + new.state.gamma * carry[0].state.rz

        ahead, total = lax.while_loop(
            going, look, (end._replace(state=end.state._replace(flag=resumed)), jnp.zeros(()))
        )
        known = (ahead.accepted > steps) | (ahead.state.flag == Flag.SOLVED)
        upper = jnp.where(enough, end.latest, jnp.where(known, total, jnp.inf))
        flag = jnp.where(ahead.state.flag == Flag.INDEFINITE, ahead.state.flag, flag)
        return Correction(
            x, steps, flag, ahead.state.steps, Estimate(root(total), root(upper / (1 - TAU)))
        )

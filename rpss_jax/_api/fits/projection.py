"""The search for shared parameters, by variable projection (Golub and Pereyra, 1973).

Damped Gauss-Newton steps move the shared parameters. After each, every curve's own are fitted
again by the ordinary call, so a hard curve holds back no other.
"""

import jax
import numpy as np

from rpss_jax._api.fits.refits import Ended, Refits
from rpss_jax._base.warn import warn
from rpss_jax._post import intervals
from rpss_jax._post.descent import Descent, minimized
from rpss_jax._post.quadratic import SumOfSquares
from rpss_jax._post.robust import Loss, Scatter
from rpss_jax._post.sharing import Blocks, Curves, Projected
from rpss_jax._problem.records import Squares
from rpss_jax._result.parameters import FREE, UNDETERMINED
from rpss_jax._run import evaluator, interrupts
from rpss_jax._run.blocks import spread_over
from rpss_jax._run.evaluator import Evaluator
from rpss_jax._status import Status

_MOST_ROUNDS, _MOST_STEPS = 12, 60
# In squared standard errors: what a descent may leave to gain, what a minimum may, and what fall
# or rise at a probe counts.
_TOLERANCE, _ARRIVED, _CLEAR = 1e-6, 0.01, 0.05


class Search:
    """`surface.best` is the answer so far, in a `unit` near the scatter of the residuals."""

    def __init__(self, refits: Refits, evaluate: Evaluator) -> None:
        self._refits, self._evaluate, self.steps = refits, evaluate, 0
        batch, rows, shared = refits.batch, refits.rows, refits.shared
        whole = np.broadcast_to(batch.region.points[:, 0], (batch.sizes.problems, len(shared)))
        self._guess = whole[rows].astype(float)
        # One of the guesses, which is inside the bounds, and exact in the dtype.
        self._guess[:, shared] = np.sort(self._guess[:, shared], axis=0)[len(rows) // 2]
        free = batch.region.space.free[0]
        self.dof = (
            refits.kind.points[rows].sum() - free[shared].sum() - len(rows) * free[~shared].sum()
        )

        x = refits(self._guess)
        assert refits.last is not None
        errors = np.concatenate(batch.layout.flatten("stderr", refits.last.stderr, (0,)), axis=1)
        limits = evaluator.rows(spread_over(intervals.Limits.of(batch), batch.sizes.problems), rows)
        limits = jax.tree.map(lambda side: np.asarray(side, float), limits)
        log = batch.region.space.log
        steps, box = intervals.surroundings(x, errors[rows], limits, log, batch.layout.dtype)
        self.box, self.unit = box, 1.0
        self._doubted = np.ones(len(rows), bool)  # the curves not yet known to have converged
        self.begin(x, steps, self._unit_at(x))

    def run(self) -> Status:
        with interrupts.catching():
            try:
                if not np.isfinite(self.surface.best.total.value[0]):
                    return self._refits.ended or Status.NO_FINITE_VALUE
                for _ in range(_MOST_ROUNDS):
                    if (status := self._round()) is not None:
                        return self._refits.ended or status
            except Ended as ended:
                return ended.status
            return Status.STALLED
        return Status.INTERRUPTED

    def _round(self) -> Status | None:
        """A descent and its checks. None if there is more to do."""
        surface, curves = self.surface, self.surface.curves
        point, total = surface.best.x[:1, curves.shared], surface.best.total
        start = Descent.begin(point, total.lengths, curves.shared_box, np.zeros(1, int))
        allowed = np.array([_MOST_STEPS])
        found = minimized(surface, start, _TOLERANCE, allowed, evaluator.repeat_in_numpy)
        self.steps += int(found.ticks[0])
        best, deviation = surface.best, self._unit_at(surface.best.x)
        if deviation < self.unit / 2:  # the tolerances were of a larger scatter
            self.begin(best.x, best.model.steps, deviation)
            return None
        slack = 4 * best.total.rounding[0]
        if not found.done[0] or self._restarts_lower(best):
            return None
        rises = self._probed(best)
        if rises.min(initial=0) < -_CLEAR - slack:
            return None
        surface.best = best
        # At a step, or far down a valley, the sum does not rise as the model says.
        is_true = slack > _CLEAR or np.all(rises.max(axis=1, initial=0) > _CLEAR)
        if not (is_true and found.promise[0] < _ARRIVED + slack):
            return Status.STALLED
        return self._verdict_of_curves()

    def _restarts_lower(self, best: Blocks) -> bool:
        """Poor shared values on the way may have led a curve astray, so each begins again."""
        curves = self.surface.curves
        x = self._refits(np.where(curves.shared, best.x, self._guess))
        model, spent = curves.measured(x, best.model.steps)
        self._refits.charge(spent)
        margin = _CLEAR + 4 * best.model.rounding
        is_lower = model.value < best.model.value - margin
        # A curve has converged if either of its fits at this value has.
        fits, rows = self._refits.last, self._refits.rows
        assert fits is not None
        self._doubted = ~fits.success[rows] | (model.value > best.model.value + margin)
        if is_lower.any():
            self.begin(
                *evaluator.where(is_lower, (x, model.steps), (best.x, best.model.steps)), self.unit
            )
        return bool(is_lower.any())

    def _probed(self, best: Blocks) -> np.ndarray:
        """The rise (parameters, 2) at one standard error to each side, along the valley's floor."""
        surface, curves = self.surface, self.surface.curves
        shared, box, point = curves.shared, curves.shared_box, best.x[:1, curves.shared]
        errors, rises = evaluator.rows(curves.errors(best), slice(1)), []
        stderr, correlation = (
            errors.stderr[0, shared],
            errors.correlation[0][np.ix_(shared, shared)],
        )
        for at, mark in enumerate(errors.marks[0, shared]):
            move = np.nan_to_num(correlation[at] * stderr)
            if mark == UNDETERMINED:
                move[at] = box.sizes_at(point)[0, at] / 4
            if move.any():
                trials = (box.clip(point + side * move, surface.dtype)[0] for side in (1, -1))
                found = np.array(
                    [(surface.at(a).total.value - best.total.value)[0] for a in trials]
                )
                is_cut = np.any(abs(move) > np.minimum(point - box.lower, box.upper - point))
                is_telling = mark == FREE and not is_cut
                rises.append((found.min(), found.max() if is_telling else np.inf))
        return np.reshape(rises, (-1, 2))

    def _verdict_of_curves(self) -> Status:
        refits = self._refits
        if self._doubted.any():
            refits(self.surface.best.x)
            assert refits.last is not None
            failed = refits.rows[self._doubted & ~refits.last.success[refits.rows]]
            if len(failed):
                warn(
                    f"The own parameters of {len(failed):,} of the curves did not converge, first "
                    f"those of number {failed[0]}."
                )
                status = Status(refits.last.status[failed[0]])
                return Status.STALLED if status is Status.CONVERGED else status
        return Status.CONVERGED

    def begin(self, x: np.ndarray, steps: np.ndarray, unit: float) -> None:
        """From here on, a residual of size `unit` adds 1."""
        refits, self.unit = self._refits, unit
        squares = SumOfSquares(self._evaluate, np.full(refits.batch.sizes.problems, unit))
        curves = Curves(squares, refits.rows, self.box, refits.shared)
        model, spent = curves.measured(x, steps)
        refits.charge(spent)
        self.surface = Projected(curves, refits, refits.charge, curves.blocks(x, model))

    def scatter(self, x: np.ndarray, absolute: bool) -> Scatter:
        """Of all the residuals together."""
        refits, record = self._refits, self._refits.options.record
        assert isinstance(record, Squares)
        residuals = self._evaluate(x[:, None], refits.rows).astype(float).reshape(1, -1)
        refits.charge(len(x))
        given = (
            record.f_scale,
            refits.kind.points[refits.rows].sum(),
            self.dof,
            1 if absolute else np.nan,
        )
        scale, points, dof, sigma = np.array(given, float)[:, None]
        return Scatter(*np.ravel(Loss(record.loss, scale).scatter(residuals, points, dof, sigma)))

    def _unit_at(self, x: np.ndarray) -> float:
        """Exact data show no scatter, and keep the last."""
        rise = self.scatter(x, absolute=False).rise
        return float(rise) if 0 < rise < np.inf else self.unit

"""Detect a gradient descent that progresses very slowly, so that it does not use up the budget.

Progress is measured over windows of a fixed number of evaluations. A descent that is behind the
best value is dropped if it would need too many more windows to catch up. One that only creeps is
paused. If it holds the best point, the confirming restart continues it, in turns with the other
restarts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import Flag, Integer, Scalar

_WINDOW = 20  # the evaluations in a window, before those added per variable
_WINDOW_PER_VARIABLE = 1
_LONGEST_WINDOW = 200  # the most evaluations in a window
_WINDOWS_TO_CATCH_UP = 10  # a descent is dropped if this many windows would not close its gap
_CREEPING = 0.007  # A descent creeps if it gains less than this share of its value in a window.
_LENIENCY = 0.05  # the factor on `give_up` once a confirming descent has been paused
_FIRST_TURN = 4  # A descent runs for at least so many windows before it is paused.
_OTHERS_TURN = 2  # After a pause, the other restarts get so many times its evaluations.


class Pace(NamedTuple):
    """The current descent's rate of progress, and the turns of a paused confirming descent."""

    mark: Scalar  # The descent's value at the end of the last window.
    gain: Scalar  # Its gain in that window, or +inf before there is one.
    turn: Integer  # The fewest evaluations after which a confirming descent may be paused.
    wait: Integer  # The evaluations that other restarts get before the next confirming descent.
    leniency: Scalar  # A factor on `give_up`, which is small once a leading descent has crept.

    @classmethod
    def opened(cls, unknown: Scalar, size: int) -> "Pace":
        """Return the initial pace for `size` variables. `unknown` is +inf in the search's dtype."""
        return cls(
            unknown,
            unknown,
            jnp.int32(_FIRST_TURN * _window(size)),
            jnp.int32(0),
            jnp.ones_like(unknown),
        )

    def told(self, value: Scalar, cost: Integer, size: int, live: Flag) -> "Pace":
        """Return the pace after the evaluation number `cost` of a descent that is at `value`."""
        is_due = live & (cost % _window(size) == 0) & (value < jnp.inf)
        return self._replace(
            mark=jnp.where(is_due, value, self.mark),
            gain=jnp.where(is_due, self.mark - value, self.gain),
        )

    def cannot_catch_up(self, gap: Scalar) -> Flag:
        """Return whether the descent gains too slowly to close its `gap` to the best value."""
        return _WINDOWS_TO_CATCH_UP * self.gain < gap

    def should_pause(self, cost: Integer, confirms: Flag, size: int) -> Flag:
        """Return whether the descent has had its turn of `cost` evaluations, and only creeps."""
        turn = jnp.where(confirms, self.turn, _FIRST_TURN * _window(size))
        return (cost >= turn) & (self.gain < _CREEPING * jnp.abs(self.mark))

    def settled(self, cost: Integer, was_paused_confirming: Flag) -> "Pace":
        """Return the pace for the next restart, after one that took `cost` evaluations."""
        unknown = jnp.full_like(self.mark, jnp.inf)
        longer = jnp.minimum(self.turn + self.turn // 2, np.int32(2**28))
        wait = jnp.where(was_paused_confirming, _OTHERS_TURN * cost, self.wait - cost)
        turn = jnp.where(was_paused_confirming, longer, self.turn)
        leniency = jnp.where(was_paused_confirming, _LENIENCY, self.leniency)
        return Pace(unknown, unknown, turn, jnp.maximum(wait, 0), leniency)


def _window(size: int) -> int:
    return min(_WINDOW + _WINDOW_PER_VARIABLE * size, _LONGEST_WINDOW)

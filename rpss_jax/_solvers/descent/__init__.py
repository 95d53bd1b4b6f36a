"""The derivative-free local search, which "pss" runs once and "rpss" restarts many times.

A descent is BFGS on finite differences, and falls back on the parametric simplex search of Zhao,
Mladenović and Urošević (2011) where those fail. The paper has only the simplex search. Here one
simplex serves both methods: its edges are the finite-difference steps, and their shape is a factor
of the inverse Hessian.

The descent is a state machine. Each of its phases has a module of the same name:

- `survey` builds a fresh simplex along the axes, and lengthens any edge along which `fun` does not
  change beyond rounding.
- `pair` evaluates two points along each edge. It learns the variables' scales at the start, and
  takes central differences in noise.
- `probe` is the quasi-Newton iteration. It takes a finite-difference gradient, updates the `model`,
  and starts a `line_search`. This phase converges on smooth functions.
- `check` tests the predicted minimum with longer steps along the edges.
- `cross` measures the mixed second derivatives, to find valleys between the edges.
- `noise` estimates the noise in `fun` after the model has failed, and lengthens the
  finite-difference steps to suit it.
- `crawl` is the parametric simplex search itself. It takes over at kinks, at discontinuities and
  beside regions where `fun` is infinite, and has its own termination test.

`state` defines the state and the terms that the phases share, and `start` builds it. `tick` takes
in the values as they come, and passes from one phase to the next. `restartable` offers the descent
as a local method to the driver of restarts.
"""

"""Local search under nonlinear inequality and equality constraints.

- `lagrangian` defines the solver. It runs SQP, and then minimizes an augmented Lagrangian to
  confirm SQP's result or go on from it.
- `sqp` takes quasi-Newton steps, with a line search on a merit function.
- `linear` holds the linear model of `fun` and the constraints, and solves the quadratic program
  that gives each step.
- `differences` estimates the Jacobian. It also measures the variables' sizes where the start or the
  box is a poor guide to them.
- `penalty` defines the terms that the augmented Lagrangian adds to `fun`.
"""

"""Local least-squares fitting by damped Gauss-Newton (Levenberg-Marquardt) steps.

- `state` holds the linear model of the residuals and the state of one attempt.
- `gauss_newton` computes each step, accepts or rejects it, and tests for convergence.
- `handover` combines those steps with "pss" or "rpss", whose simplex takes over if they fail.
- `restartable` is the local method that "rpss" restarts in a fit.
"""

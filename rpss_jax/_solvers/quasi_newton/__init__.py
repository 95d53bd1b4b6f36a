"""The local method for `jac=True`: L-BFGS with bounds.

`step` holds the L-BFGS iteration, which takes one evaluation in each tick. When that predicts no
further reduction, `check` tests the gradient against finite differences and decides the termination
status. `method` joins the two into a solver.
"""

"""The local method for `jac=True`: L-BFGS with bounds.

A tick is one `step`, whose direction comes from the `memory`. When the steps see no more to gain, a
`check` against differences gives the verdict. `method` joins them.
"""

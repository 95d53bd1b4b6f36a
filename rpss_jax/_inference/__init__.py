"""What the surroundings of a minimum say of it: Hessians, profile intervals, shared parameters.

All of it works on lanes, along a leading axis. In a plain call that is done by NumPy, in float64,
and only the user's function is compiled. The same code runs on JAX's arrays in a trace.
"""

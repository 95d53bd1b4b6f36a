"""The descent under constraints.

`sqp` takes quasi-Newton steps on a `linear` model of the constraints. Each is the answer of a
`quadratic` program, shortened by a `line_search`. `lagrangian` then lets the simplex confirm their
end, or go on from it. Where the start or the box has misled them as to the size of the variables,
`intervals` measures it.
"""

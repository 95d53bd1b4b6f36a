"""Local search in which some variables are integers.

The integers move by ±1, one or two variables at a time, and a move that lowers the value is
doubled. Where equalities tie them together, they also move along a reduced lattice basis. The
continuous variables descend in between, with the integers held. A neighbour may be better only once
the continuous variables have followed it, so each neighbour gets a short descent too. The search
always ends with a *poll*, which tries ±1 in every integer, and that is what `success` promises.

`moves` defines the moves, `stages` decides which kind comes next, and `lattice` is the solver.
"""

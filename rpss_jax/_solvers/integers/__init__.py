"""A descent in which some variables are whole numbers.

Those take `moves` of 1, one or two variables at a time, and a move that gains is doubled. Where
equalities tie them together they also move along a reduced `basis`. The other variables descend in
between, with the whole ones held. A neighbour may be better only once the others have followed it,
so each gets a short descent too. `stages` says which of these comes when, and `lattice` runs them.
The last thing done is always a poll of every neighbour, which is what `success` promises.
"""

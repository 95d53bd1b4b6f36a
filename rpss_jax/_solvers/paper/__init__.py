"""The Parametric Simplex Search, its restarted form and three baselines, as published.

"The paper" in this folder is Q. Zhao, N. Mladenović and D. Urošević, "A Parametric Simplex Search
for Unconstrained Optimization Problem", Les Cahiers du GERAD G-2011-28, 2011. The numbers of
algorithms, equations and tables refer to it. docs/paper.md lists how we read it where it is
unclear, and what we add: bounds, a stop on `xtol`, and a final check of the answer.
"""

"""The instances of the paper's two experiments."""

from rpss_jax import problems

# The paper's abbreviation, then the problem, in the order of the table's rows.
TABLE_6: list[tuple[str, problems.Problem]] = [
    ("BR", problems.get("branin")),
    ("GP", problems.get("goldstein-price")),
    ("H3", problems.get("hartmann3")),
    ("H6", problems.get("hartmann6")),
    ("SH", problems.get("shubert")),
    ("RO2", problems.get("rosenbrock", 2)),
    ("RO10", problems.get("rosenbrock", 10)),
    ("S45", problems.get("shekel5")),
]

# Likewise, for every size in Table 2: 138 instances.
TABLE_3: list[tuple[str, problems.Problem]] = [
    (label, problems.get(name, size))
    for label, name in [
        ("DP", "dixon-price"),
        ("GR", "griewank"),
        ("PO", "powell"),
        ("RO", "rosenbrock"),
        ("SC", "schwefel"),
        ("ZA", "zakharov"),
        ("RA", "rastrigin"),
    ]
    for size in (range(8, 101, 4) if name == "powell" else range(10, 101, 5))
]

"""The figures printed by Zhao, Mladenović and Urošević in GERAD G-2011-28."""

# Successes and mean value, for NM, RSS, RMNM and RPSS.
TABLE_3 = {
    "DP": [(0, 209732.08), (0, 1.83), (3, 0.56), (0, 0.63)],
    "GR": [(0, 61.88), (8, 0.04), (9, 0.02), (19, 0.0)],
    "PO": [(3, 38.71), (23, 0.0), (16, 0.0), (24, 0.0)],
    "RO": [(0, 832.14), (1, 58.88), (4, 127.44), (1, 41.35)],
    "SC": [(0, 12091.18), (0, 10836.81), (3, 6659.31), (0, 1314.28)],
    "ZA": [(2, 37.76), (3, 0.26), (8, 0.0), (19, 0.0)],
    "RA": [(0, 300.94), (0, 208.59), (18, 0.0), (19, 0.0)],
}
# The paper's "Avg." row divides the sum of seven means by 138. This weighs each instance alike.
_INSTANCES = [24 if label == "PO" else 19 for label in TABLE_3]
TABLE_3["all"] = [
    (
        sum(count for count, _ in column),
        sum(weight * mean for weight, (_, mean) in zip(_INSTANCES, column, strict=True)) / 138,
    )
    for column in zip(*TABLE_3.values(), strict=True)
]

# Successes in 100 runs and their mean evaluations, in the order of `instances.TABLE_6`.
TABLE_6 = {
    "rmnm": [
        (100, 60),
        (80, 69),
        (100, 67),
        (50, 398),
        (40, 275),
        (100, 224),
        (95, 5946),
        (90, 912),
    ],
    "paper-rpss": [(100, count) for count in (178, 215, 132, 2583, 138, 363, 6333, 3624)],
}

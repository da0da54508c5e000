"""Written by ``python -m benchmarks.calibrate_rules``; see docs/rule-analysis.md."""

POWERS: dict[str, tuple[tuple[float, ...], ...]] = {
    "power-of-two": (
        (-0.137, 0.431, 0.846, 0.409, 0.089, -0.236, -0.807),
        (0.059, -0.442, 0.178, 1.115, 1.103, -0.685, -0.762),
    ),
    "shortest-queue": (
        (1.022, -0.379, 0.051, 0.15, -0.093, -0.161, 0.15),
        (0.126, 0.637, 0.432, 0.403, -0.037, -0.445, -0.135),
    ),
}

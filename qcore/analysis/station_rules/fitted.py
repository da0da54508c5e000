"""Written by ``python -m benchmarks.calibrate_rules``; see docs/rule-analysis.md."""

WEIGHTS: dict[str, tuple[float, ...]] = {
    "waits": (
        0.0313,  # any
        0.0,  # fed
        0.0062,  # misfit
        0.1651,  # loop
        2.1695,  # change
        0.0051,  # stand_in
        0.0218,  # smooth
        0.0,  # variable
        0.0,  # critical
        0.0,  # balanced
        0.0811,  # balanced_variably
        0.0002,  # ageing
        0.0083,  # backed
        0.0138,  # retried
        0.25,  # spilt
        0.0051,  # bursts
        0.0039,  # rules
        0.0126,  # balancer
        0.0119,  # multiplier
        0.0937,  # smooth_pool
        0.0,  # regular
    ),
    "losses": (
        0.005,  # any
        0.0,  # fed
        0.2885,  # misfit
        0.1,  # loop
        1.5783,  # change
        0.0103,  # stand_in
        0.0089,  # smooth
        0.0,  # variable
        0.0,  # critical
        0.0,  # balanced
        0.0815,  # balanced_variably
        0.0062,  # ageing
        0.0319,  # backed
        0.0026,  # retried
        0.25,  # spilt
        0.0014,  # bursts
        0.0115,  # rules
        0.0299,  # balancer
        0.0358,  # multiplier
        0.0807,  # smooth_pool
        0.0121,  # regular
    ),
}

"""Written by ``python -m benchmarks.calibrate_rules``; see docs/rule-analysis.md."""

WEIGHTS: dict[str, tuple[float, ...]] = {
    "waits": (
        0.037,  # any
        0.0,  # fed
        0.0074,  # misfit
        0.1717,  # loop
        1.4105,  # change
        0.0065,  # stand_in
        0.0215,  # smooth
        0.0,  # variable
        0.0,  # critical
        0.0,  # balanced
        0.0788,  # balanced_variably
        0.0002,  # ageing
        0.0265,  # backed
        0.0422,  # retried
        0.25,  # spilt
        0.0,  # bursts
        0.0005,  # rules
        0.018,  # balancer
        0.008,  # multiplier
        0.0871,  # smooth_pool
        0.0,  # regular
    ),
    "losses": (
        0.005,  # any
        0.0,  # fed
        0.2869,  # misfit
        0.1,  # loop
        2.86,  # change
        0.0045,  # stand_in
        0.0094,  # smooth
        0.0,  # variable
        0.0,  # critical
        0.0,  # balanced
        0.0722,  # balanced_variably
        0.0043,  # ageing
        0.0,  # backed
        0.0,  # retried
        0.25,  # spilt
        0.0042,  # bursts
        0.0097,  # rules
        0.0305,  # balancer
        0.0612,  # multiplier
        0.0,  # smooth_pool
        0.0114,  # regular
    ),
}

"""Written by ``python -m benchmarks.class_accuracy --calibrate``."""

WAIT_WEIGHTS = {
    "any": 0.024,
    "fed": 0.018,
    "misfit": 1.016,
    "bursty": 0.005,
    "smooth": 0.079,
    "unequal": 0.127,
    "crowded": 0.005,
    "priority": 0.137,
    "sharing": 0.005,
    "pool": 0.016,
    "related": 0.073,
    "overflow": 0.06,
    "failures": 0.04,
    "apart": 0.097,
}
LOSS_WEIGHTS = {
    "any": 0.01,
    "fed": 0.005,
    "misfit": 5.506,
    "bursty": 0.005,
    "smooth": 0.063,
    "unequal": 0.093,
    "crowded": 0.005,
    "priority": 0.017,
    "sharing": 0.021,
    "pool": 0.005,
    "related": 0.005,
    "overflow": 0.146,
    "failures": 0.03,
    "apart": 0.202,
}

"""Written by ``python -m benchmarks.class_accuracy --calibrate``."""

WAIT_WEIGHTS = {
    "any": 0.024,
    "fed": 0.019,
    "misfit": 1.148,
    "bursty": 0.005,
    "smooth": 0.078,
    "unequal": 0.107,
    "crowded": 0.005,
    "priority": 0.141,
    "sharing": 0.005,
    "pool": 0.01,
    "related": 0.075,
    "overflow": 0.059,
    "failures": 0.054,
    "apart": 0.101,
}
LOSS_WEIGHTS = {
    "any": 0.01,
    "fed": 0.005,
    "misfit": 5.475,
    "bursty": 0.005,
    "smooth": 0.063,
    "unequal": 0.093,
    "crowded": 0.005,
    "priority": 0.017,
    "sharing": 0.021,
    "pool": 0.005,
    "related": 0.005,
    "overflow": 0.146,
    "failures": 0.029,
    "apart": 0.201,
}

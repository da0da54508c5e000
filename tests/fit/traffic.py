"""Synthetic traces of several kinds, none of them from a small MAP."""

import numpy as np

SIZE = 50_000


def _modulated(rates, lengths, gaps):
    """The gaps on a clock that runs at each of the rates for each of the lengths."""
    work, times = np.append(0, np.cumsum(rates * lengths)), np.append(0, np.cumsum(lengths))
    marks = np.cumsum(gaps)
    return np.diff(np.interp(marks * work[-1] / marks[-1], work, times))


def daily_cycle(rng):
    rates = 1 + 0.6 * np.sin(np.linspace(0, 14 * np.pi, 2000))
    return _modulated(rates, np.ones(2000), rng.exponential(size=SIZE))


def heavy_on_off(rng):
    lengths = (1 + rng.pareto(1.4, 2000)) * np.tile([1, 3], 1000)
    return _modulated(np.tile([1, 1e-3], 1000), lengths, rng.exponential(size=SIZE))


def long_memory(rng):
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=8192)) * np.arange(1.0, 4098) ** -0.4)
    return _modulated(np.exp(0.9 * noise / noise.std()), np.ones(8192), rng.exponential(size=SIZE))


def flash_crowd(rng):
    rates = np.where(np.arange(200) == 80, 12.0, 1.0)
    return _modulated(rates, np.ones(200), rng.exponential(size=SIZE))


def page_loads(rng):
    starts = np.repeat(np.cumsum(rng.exponential(size=4000)), np.minimum(rng.zipf(1.8, 4000), 500))
    return np.diff(np.sort(starts + rng.lognormal(-2, 1.5, len(starts))))


def steady_drift(rng):
    rates = 1 + 0.3 * np.sin(np.linspace(0, 60 * np.pi, 2000))
    return _modulated(rates, np.ones(2000), rng.gamma(3, size=SIZE))


def ramp(rng):
    return _modulated(np.linspace(0.7, 1.3, 500), np.ones(500), rng.exponential(size=SIZE))


KINDS = [daily_cycle, heavy_on_off, long_memory, flash_crowd, page_loads, steady_drift]

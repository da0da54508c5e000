"""Pictures of processes: a fit against its data, or models of departures against one another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError, UnsupportedError
from qcore.fit import Ranking
from qcore.network.process_schema import as_process
from qcore.processes import Process, Trace
from qcore.processes.trace import untied
from qcore.report.plot.canvas import MARKERS, Axes, axes_or_new, finish, plain, spans_decades

_POINTS, _SAMPLES = 60, 200_000
# An estimate from a trace is drawn only if it rests on this many windows.
_SUPPORT = 10
_DASHES = ("-", "--", "-.", ":")


def _labelled(given: Any) -> list[tuple[Process, dict[str, Any]]]:
    """Each process with its style: dots for data, lines for the others."""
    if not isinstance(given, Mapping):
        given = {"": given}
    if not given:
        raise ModelError("there are no processes to plot")
    styled, lines = [], 0
    for label, each in given.items():
        process, style = as_process(each), {"label": plain(label) or None}
        if isinstance(process, Trace):
            look: dict[str, Any] = {"marker": "o", "markersize": 3, "linestyle": "none"}
        else:
            look, lines = {"linestyle": _DASHES[lines % len(_DASHES)]}, lines + 1
        styled.append((process, style | look))
    return styled


def _traces(styled: list[tuple[Process, Any]]) -> list[Any]:
    return [process for process, _ in styled if isinstance(process, Trace)]


def tail(processes: Any, *, ax: Axes | None = None) -> Axes:
    """Plot P(X > x) on logarithmic axes.

    Parameters
    ----------
    processes : process or mapping
        A process, a fit, a trace or an array, or a mapping from labels to such. Data are drawn as
        dots, and models as lines.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> law = qc.Weibull(mean=1, scv=10)
    >>> ax = qc.plot.tail({"Weibull": law, "two moments": qc.fit.moments(mean=1, scv=10)})
    >>> len(ax.lines)
    2
    """
    styled, ax = _labelled(processes), axes_or_new(ax)
    least = 1 / max(map(len, _traces(styled)), default=10**6)
    leading = _traces(styled) or [process for process, _ in styled]
    ends = np.concatenate([each.quantile([0.01, 0.1, 0.5, 1 - least / 2]) for each in leading])
    times = np.geomspace(ends[ends > 0].min() / 1.5, ends.max() * 1.5, 2 * _POINTS)
    for process, style in styled:
        beyond = 1 - process.cdf(times)
        ax.plot(times, np.where(beyond > least / 100, beyond, np.nan), **style)
    ax.set(xscale="log", yscale="log", ylim=(least / 3, 1.6))
    return finish(ax, "time x", "P(X > x)")


def autocorrelation(processes: Any, lags: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the correlation of two times against the number of events between them.

    Parameters
    ----------
    processes : process or mapping
        A process, a fit, a trace or an array, or a mapping from labels to such. Data are drawn as
        dots, and models as lines.
    lags : int, optional
        The largest lag. The default is 100, and for traces up to 1,000, by their length.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> bursty = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[2, 0.5])
    >>> ax = qc.plot.autocorrelation(bursty, lags=20)
    """
    styled, ax = _labelled(processes), axes_or_new(ax)
    if lags is None:
        lags = min((np.clip(len(t) // _SUPPORT, 1, 1000) for t in _traces(styled)), default=100)
    lags = check.count(lags, "lags", most=10**6)
    apart = (
        np.arange(1, lags + 1) if lags <= 100 else np.unique(np.geomspace(1, lags, _POINTS).round())
    )
    for process, style in styled:
        ax.plot(apart, process.autocorrelation(apart), **style)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xscale("log" if lags > 30 else "linear")
    return finish(ax, "lag", "autocorrelation")


def dispersion(processes: Any, *, ax: Axes | None = None) -> Axes:
    """Plot Var[N] / E[N] of the events in a window, against the window's length.

    Parameters
    ----------
    processes : process or mapping
        A process, a fit, a trace or an array, or a mapping from labels to such. Data are drawn as
        dots, and models as lines.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> bursty = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[2, 0.5])
    >>> ax = qc.plot.dispersion({"bursty": bursty, "Poisson": qc.Exponential(1.25)})
    """
    styled, ax = _labelled(processes), axes_or_new(ax)
    mean = styled[0][0].mean
    longest = min((len(t) * t.mean / _SUPPORT for t in _traces(styled)), default=1e4 * mean)
    windows = np.geomspace(min(mean, longest) / 10, longest, _POINTS // 2)
    for process, style in styled:
        shown = windows
        try:
            indices = process.index_of_dispersion(shown)
        except UnsupportedError:  # a law without a formula
            shown = windows[windows < process.mean * _SAMPLES / 100]
            indices = Trace(process.sample(_SAMPLES, 0)).index_of_dispersion(shown)
        ax.plot(shown, np.where(indices > 1e-9, indices, np.nan), **style)
    ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xscale="log", yscale="log")
    return finish(ax, "window length", "index of dispersion")


def _named_fits(fitted: Any) -> Mapping[Any, Any]:
    if isinstance(fitted, Ranking):
        return {each.model: each for each in fitted.fits}
    return fitted if isinstance(fitted, Mapping) else {getattr(fitted, "model", "fit"): fitted}


def qq(data: Any, fitted: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the data's quantiles against a fit's. A good fit follows the diagonal.

    The axes are logarithmic if the quantiles span decades.

    Parameters
    ----------
    data : array_like or Trace
        The samples.
    fitted : Fit, process, mapping or Ranking
        A fit, a process or a frozen SciPy distribution; a mapping from labels to such; or a
        ranking.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If ``data`` is not samples.

    Examples
    --------
    >>> import qcore as qc
    >>> times = qc.Lognormal(mean=1, scv=2).sample(1000, rng=1)
    >>> ax = qc.plot.qq(times, qc.fit.hyperexponential(times, phases=2))
    """
    trace = untied(as_process(data))
    if not isinstance(trace, Trace):
        raise ModelError(f"data must be samples, not {trace!r}")
    styled, ax, size = _labelled(_named_fits(fitted)), axes_or_new(ax), len(trace)
    # Every extreme value is shown, and the many in the middle are thinned.
    outer = np.geomspace(1, (size + 1) / 2, 2 * _POINTS).astype(int) - 1
    ranks = np.unique([*outer, *(size - 1 - outer), *np.linspace(0, size - 1, _POINTS).astype(int)])
    observed = np.sort(trace.values)[ranks]
    # The colours are those that the fits have in `fit`, where the data take the first.
    for index, (process, style) in enumerate(styled):
        look: dict[str, Any] = {"marker": MARKERS[index % len(MARKERS)], "markersize": 3}
        look |= {"linestyle": "none", "color": f"C{index + 1}"}
        ax.plot(process.quantile((ranks + 0.5) / size), observed, **(style | look))
    ax.plot(observed[[0, -1]], observed[[0, -1]], color="0.6", linewidth=0.8, zorder=0)
    if observed[0] > 0 and spans_decades(observed[len(observed) // 3 :], 1.5):
        ax.set(xscale="log", yscale="log")
    return finish(ax, "quantile of the fit", "quantile of the data")


def fit(data: Any, fitted: Any, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot the tail, the autocorrelation and the dispersion of data beside those of a fit.

    Parameters
    ----------
    data : array_like or Trace
        The samples.
    fitted : Fit, process, mapping or Ranking
        A fit, a process or a frozen SciPy distribution; a mapping from labels to such; or a
        ranking.
    axes : list of matplotlib.axes.Axes, optional
        Three axes to draw on. The default is those of a new figure.

    Returns
    -------
    list of matplotlib.axes.Axes
        The three that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> times = qc.Lognormal(mean=1, scv=2).sample(1000, rng=1)
    >>> len(qc.plot.fit(times, qc.fit.hyperexponential(times, phases=2)))
    3
    """
    if axes is None:
        pyplot = check.extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 3, figsize=(12, 3.8), layout="constrained")[1]
    if np.shape(axes) != (3,):  # type: ignore[arg-type]
        raise ModelError(f"axes must be three matplotlib axes, not {check.show(axes)}")
    processes = {"data": untied(as_process(data)), **_named_fits(fitted)}
    plots: Any = (tail, autocorrelation, dispersion)
    return [plot(processes, ax=ax) for plot, ax in zip(plots, axes, strict=True)]

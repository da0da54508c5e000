"""The MAP that stands for counts in intervals."""

from dataclasses import replace

import numpy as np

from qcore.fit.profile import Profile
from qcore.fit.profile_fit import fit_profile
from qcore.fit.result import Fit
from qcore.fit.samples import prepare
from qcore.fit.trace_fit import match_profile
from qcore.processes import MAP, Trace

# Above this misfit, a MAP that can be more regular than Poisson traffic is tried too.
_REGULAR_MISFIT, _POOR_MISFIT = 0.06, 0.12


def match_counts(trace: Trace, max_states: int) -> Fit:
    """A Markov-modulated Poisson process that loads a queue as a replay of the counts does.

    Counts say nothing of the gaps inside an interval, so each regime brings Poisson traffic.
    """
    assert trace.counts is not None
    profile = Profile((trace.values / trace.mean).astype(np.float32))
    # The search gives the clock several stages only if these say that the traffic is regular.
    profile.dispersion, profile.local_scv = np.maximum(profile.dispersion, 1), 1.0
    found, tried = fit_profile(profile, max_states)
    D0, D1, _ = (matrix[0] / trace.mean for matrix in found.family.matrices(found.parameters[None]))
    # Regimes last as much longer as the intervals were cut.
    process = MAP((D0 + D1) / trace.counts.shortening - D1, D1)
    close = found.misfit <= _POOR_MISFIT
    poor = f"no small MAP loads a queue quite as these counts do (misfit {found.misfit:.0%})"
    notes = trace.notes if close else (*trace.notes, poor + "; simulate them")
    fit = Fit("counts", process, None, tried, close, notes, found.misfit)
    fit = replace(fit, samples=len(trace.counts.events), parameters=len(found.parameters))
    if found.misfit > _REGULAR_MISFIT and trace.counts.shortening == 1:
        general = match_profile(prepare(trace), max_states)
        if general.misfit is not None and general.misfit < found.misfit:
            return replace(general, model="counts", samples=fit.samples)
    return fit

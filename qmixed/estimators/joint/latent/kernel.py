"""The passes of `latent/` between its sites and its filter.

A *part* of an error, its noise or its step, is unit·(x − shift), where x has a site. Arrays of
parts are flat, with every row's noise first and then any steps.
"""

from __future__ import annotations

from qmixed.arrays import Array
from qmixed.estimators.kernels.jit import kernel, summing_kernel

# In a tail a site is flat. This caps a part's variance, in variances of a whole error, which moves
# no posterior and leaves eleven digits for the cavity.
WIDEST = 1e5


@kernel
def normal_parts(
    T: Array, eta: Array, unit: Array, shift: float, means: Array, variances: Array
) -> None:
    """Write the normal law that its site gives each part."""
    for j in range(len(T)):
        spread = unit[j] / T[j]
        variances[j] = unit[j] * spread
        means[j] = -eta[j] * spread - unit[j] * shift


@kernel
def centre_rows(r: Array, carry: Array, means: Array, out: Array) -> None:
    """Take the parts' means (2, n) out of the residuals."""
    process = 0.0
    for j in range(len(r)):
        process = carry[j] * process + means[1, j]
        out[j] = r[j] - means[0, j] - process


@kernel
def cavities(
    scores: Array,
    precisions: Array,
    means: Array,
    variances: Array,
    unit: Array,
    shift: float,
    cavity_mean: Array,
    cavity_variance: Array,
) -> None:
    """Write what everything but its own site says of each x."""
    for j in range(len(scores)):
        total = 1 / (precisions[j] if precisions[j] > 1e-100 else 1e-100)
        inverse = 1 / unit[j]
        others = (total - variances[j]) * inverse * inverse
        cavity_mean[j] = (means[j] + scores[j] * total) * inverse + shift
        cavity_variance[j] = others if others > 0 else 0.0


@summing_kernel
def relax(
    T: Array,
    eta: Array,
    cavity_mean: Array,
    cavity_variance: Array,
    unit: Array,
    variance: float,
    share: float,
    new_T: Array,
    new_eta: Array,
) -> float:
    """Pull the new sites back to a ``share`` of their move; return the squared moves, summed.

    ``variance`` is that of the law of x.
    """
    total = 0.0
    flattest = 1 / (WIDEST * variance)
    for j in range(len(T)):
        shrink = 1 / (1 + new_T[j] * cavity_variance[j])
        mean = (cavity_mean[j] - new_eta[j] * cavity_variance[j]) * shrink
        unknown = cavity_variance[j] * shrink
        raised = max(flattest * unit[j] * unit[j] - new_T[j], 0.0)
        step_T = new_T[j] + raised - T[j]
        step_eta = new_eta[j] - raised * mean - eta[j]
        pull = step_eta + step_T * mean
        total += max(unknown, variance) * (pull * pull + step_T * step_T * unknown)
        new_T[j] = T[j] + share * step_T
        new_eta[j] = eta[j] + share * step_eta
    return total

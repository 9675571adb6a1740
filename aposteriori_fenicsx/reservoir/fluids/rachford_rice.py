"""The split of a mixture into oil and gas by K-values, with derivatives.

Each quantity is a row: its value, and then its derivatives by the cell's unknowns.
"""

from ...kernels.compiled import njit_inline
from ...kernels.types import FloatArray


@njit_inline
def split_phases(z: FloatArray, k: FloatArray, vapour: FloatArray, fractions: FloatArray, work: FloatArray) -> None:
    """Solve y = K x and z = V y + (1 - V) x.

    Args:
        z: The overall mole fractions of n components.
        k: Their K-values.
        vapour: Becomes V, the share of the moles that is gas.
        fractions: Becomes the n fractions x of oil, and then the n fractions y of gas. Those of an absent phase are
            those of its first drop or bubble.
        work: One row.
    """
    n, width = z.shape
    v = vapour[0] = _vapour_fraction(z, k)
    for j in range(1, width):
        push = stiffness = 0.0
        for c in range(n):
            d = 1 + v * (k[c, 0] - 1)
            push += z[c, j] * (k[c, 0] - 1) / d + z[c, 0] * k[c, j] / d**2
            stiffness += z[c, 0] * ((k[c, 0] - 1) / d) ** 2
        vapour[j] = push / stiffness if 0 < v < 1 else 0.0
    for c in range(n):
        d = 1 + v * (k[c, 0] - 1)
        x = z[c, 0] / d
        fractions[c, 0] = x
        fractions[n + c, 0] = k[c, 0] * x
        for j in range(1, width):
            dx = (z[c, j] - x * (vapour[j] * (k[c, 0] - 1) + v * k[c, j])) / d
            fractions[c, j] = dx
            fractions[n + c, j] = k[c, j] * x + k[c, 0] * dx
    # Divide each phase's fractions by their sum.
    for phase in range(2):
        first = phase * n
        for j in range(width):
            work[j] = 0.0
            for c in range(n):
                work[j] += fractions[first + c, j]
        for c in range(n):
            fractions[first + c, 0] /= work[0]
            for j in range(1, width):
                fractions[first + c, j] = (fractions[first + c, j] - fractions[first + c, 0] * work[j]) / work[0]


@njit_inline
def _vapour_fraction(z: FloatArray, k: FloatArray) -> float:
    """The root V in [0, 1] of Rachford and Rice's Σ z (K - 1)/(1 + V (K - 1)), or the end beyond which it lies.

    The two ends are tried first. Then Newton's method runs within a bracket, and bisects where it would leave that.
    """
    low = 0.0
    high = 1.0
    v = 0.0
    for turn in range(100):
        value = slope = 0.0
        for c in range(len(z)):
            term = (k[c, 0] - 1) / (1 + v * (k[c, 0] - 1))
            value += z[c, 0] * term
            slope -= z[c, 0] * term * term
        if (turn == 0 and value <= 0) or (turn == 1 and value >= 0):
            break
        low, high = (v, high) if value > 0 else (low, v)
        step = -value / slope
        if turn > 1 and abs(step) < 1e-15:
            break
        if turn == 0:
            v = 1.0
        elif turn > 1 and low < v + step < high:
            v += step
        else:
            v = (low + high) / 2
    return v

"""Factorisations of the small dense matrices of one cell, for use inside kernels.

A matrix is a `Cursor` into a work array, and the `stride` from one row to the next. Rows are read and written in whole
`Lanes`, and `PANEL` at a time, so the array must be padded for that, with finite numbers.

LAPACK does the same, but for matrices this small a call to it costs more than the arithmetic.
"""

import numpy as np

from .compiled import njit_inline
from .cursors import Cursor, at
from .lanes import LANES, Lanes, filled, first, lane_sum, load, store

# The rows that are factored together, which keeps them in registers.
PANEL = 4
# A pivot that elimination has reduced to this share of its diagonal entry is rounding error, and counts as *lost*.
_LOST_PIVOT = 1e-15


@njit_inline
def padded(count: int) -> int:
    """Round a count up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


@njit_inline
def clear(a: Cursor, count: int) -> None:
    """`a[:padded(count)] = 0`."""
    for k in range(0, count, LANES):
        store(a, k, filled(0.0))


@njit_inline
def eliminate(a: Cursor, stride: int, size: int, width: int) -> None:
    """Cholesky's method: overwrite the rows [S, B], of this width, with [Lᵀ, L⁻¹B], where S = L Lᵀ has this size.

    Only the upper triangles count. A pivot lost to rounding gives a zero row. The rows that fill up the last panel must
    be zero, and stay so.
    """
    for i in range(0, size, PANEL):
        p = at(a, i * stride)
        q = at(a, (i + 1) * stride)
        r = at(a, (i + 2) * stride)
        s = at(a, (i + 3) * stride)
        start = i & -LANES
        originals = (p[i], q[i + 1], r[i + 2], s[i + 3])
        # Take the finished rows off the panel's rows p, q, r and s.
        for k in range(start, width, LANES):
            w = load(p, k)
            x = load(q, k)
            y = load(r, k)
            z = load(s, k)
            for j in range(i):
                above = load(a, j * stride + k)
                factors = at(a, j * stride + i)
                w = w - factors[0] * above
                x = x - factors[1] * above
                y = y - factors[2] * above
                z = z - factors[3] * above
            _store_panel((p, q, r, s), k, (w, x, y, z))
        # Factor its diagonal block: pq is the entry of Lᵀ in row p and column q, and sp is 1 over that at (p, p).
        sp = _inverse_root(p[i], originals[0])
        pq = sp * p[i + 1]
        pr = sp * p[i + 2]
        ps = sp * p[i + 3]
        sq = _inverse_root(q[i + 1] - pq * pq, originals[1])
        qr = sq * (q[i + 2] - pq * pr)
        qs = sq * (q[i + 3] - pq * ps)
        sr = _inverse_root(r[i + 2] - pr * pr - qr * qr, originals[2])
        rs = sr * (r[i + 3] - pr * ps - qr * qs)
        ss = _inverse_root(s[i + 3] - ps * ps - qs * qs - rs * rs, originals[3])
        # Forward substitution with that block, along the whole rows.
        for k in range(start, width, LANES):
            w = sp * load(p, k)
            x = sq * (load(q, k) - pq * w)
            y = sr * (load(r, k) - pr * w - qr * x)
            z = ss * (load(s, k) - ps * w - qs * x - rs * y)
            _store_panel((p, q, r, s), k, (w, x, y, z))


@njit_inline
def _inverse_root(pivot: float, original: float) -> float:
    """1/√pivot, or 0 if the pivot is lost against the original diagonal entry."""
    return 1 / np.sqrt(pivot) if pivot > _LOST_PIVOT * original > 0 else 0.0


@njit_inline
def _store_panel(rows: tuple[Cursor, ...], k: int, values: tuple[Lanes, ...]) -> None:
    for i in range(PANEL):
        store(rows[i], k, values[i])


@njit_inline
def substitute(a: Cursor, stride: int, size: int, column: int, x: Cursor) -> None:
    """Back substitution after `eliminate`: x = -S⁻¹B, for the `LANES` columns of the matrix from `column` on.

    x gets one `Lanes` for each row, and zeros at a lost pivot.
    """
    for i in range((size - 1) & -PANEL, -1, -PANEL):
        p = at(a, i * stride)
        q = at(a, (i + 1) * stride)
        r = at(a, (i + 2) * stride)
        s = at(a, (i + 3) * stride)
        u = load(p, column)
        v = load(q, column)
        y = load(r, column)
        z = load(s, column)
        for j in range(size - 1, i + PANEL - 1, -1):
            below = load(x, j * LANES)
            u = u + p[j] * below
            v = v + q[j] * below
            y = y + r[j] * below
            z = z + s[j] * below
        z = _minus_inverse(s[i + 3]) * z
        y = _minus_inverse(r[i + 2]) * (y + r[i + 3] * z)
        v = _minus_inverse(q[i + 1]) * (v + q[i + 3] * z + q[i + 2] * y)
        u = _minus_inverse(p[i]) * (u + p[i + 3] * z + p[i + 2] * y + p[i + 1] * v)
        _store_panel((x, at(x, LANES), at(x, 2 * LANES), at(x, 3 * LANES)), i * LANES, (u, v, y, z))


@njit_inline
def _minus_inverse(pivot: float) -> float:
    return -1 / pivot if pivot > 0 else 0.0


@njit_inline
def weighted_inverse_trace(a: Cursor, stride: int, size: int, weights: Cursor, x: Cursor) -> float:
    """After `eliminate`, Σ wᵢ (S⁻¹)ᵢᵢ, where row 0 is left out; infinite if a pivot is lost in another.

    With w the diagonal of S, that bounds the norm of the inverse of S scaled to a unit diagonal. The last `Lanes` of
    each row are overwritten, and so is x, as by `substitute`.
    """
    total = filled(0.0)
    spare = stride - LANES
    # S⁻¹ = L⁻ᵀL⁻¹, so (S⁻¹)ᵢᵢ is the sum of the squares in row i of L⁻ᵀ. That is found `LANES` columns at a time.
    for k in range(0, size, LANES):
        rows = min(k + LANES, size)
        for i in range(rows):
            store(a, i * stride + spare, first(filled(1.0), i - k + 1) - first(filled(1.0), i - k))
        substitute(a, stride, rows, spare, x)
        for i in range(rows):
            total += weights[i] * load(x, i * LANES) * load(x, i * LANES)
    for i in range(1, size):
        if not a[i * (stride + 1)] > 0:
            return np.inf
    return lane_sum(total)


@njit_inline
def orthogonalise(a: Cursor, height: int, count: int, r: Cursor, stride: int) -> None:
    """QR factorisation: write the upper triangular R with |R x| = |A x|, for `count` columns of A, which is lost.

    A is stored as strips of `LANES` columns, one after the other, and its height is even. Modified Gram-Schmidt never
    squares the columns, so a combination that vanishes has |R x| of the size of rounding. Each sweep takes a column off
    the later ones, and sums their products with the next.
    """
    scale = 0.0
    for i in range(count):
        start = i & -LANES
        last = max(i - 1, 0)
        row = at(r, i * stride)
        above = at(r, last * stride)
        previous = at(a, (last & -LANES) * height + last % LANES)
        current = at(a, start * height + i - start)
        for k in range(start, count, LANES):
            shares = scale * load(above, k)
            # The sweep over the strip of column i brings that column up to date for the others.
            current_share = scale * above[i] if k == start else 0.0
            later_shares = shares - first(shares, i - k)
            store(row, k, _sweep(at(a, k * height), height, previous, later_shares, current, current_share))
        scale = 1 / np.sqrt(row[i]) if row[i] > 0 else 0.0
        for k in range(start, count, LANES):
            store(row, k, scale * load(row, k))


@njit_inline
def _sweep(strip: Cursor, height: int, previous: Cursor, shares: Lanes, current: Cursor, current_share: float) -> Lanes:
    """`strip -= outer(previous, shares)`, and then return `(current - current_share * previous) @ strip`.

    Even and odd rows have a sum each, so that one addition need not wait for the last.
    """
    even = odd = filled(0.0)
    for j in range(0, height * LANES, 2 * LANES):
        a = filled(previous[j])
        b = filled(previous[j + LANES])
        x = load(strip, j) - a * shares
        y = load(strip, j + LANES) - b * shares
        even = even + (filled(current[j]) - current_share * a) * x
        odd = odd + (filled(current[j + LANES]) - current_share * b) * y
        store(strip, j, x)
        store(strip, j + LANES, y)
    return even + odd

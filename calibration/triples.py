"""The perturbative triples of a closed shell.

W_ijkabc = P [ sum_d (ia|bd) t_jkdc - sum_l t_ilab (lj|kc) ], over the six orders of ia, jb and kc
V_ijkabc = W_ijkabc + t_ia (jb|kc) + t_jb (ia|kc) + t_kc (ia|jb)
E = sum (4 W_abc + W_bca + W_cab - 2 W_cba - 2 W_acb - 2 W_bac) V_abc / (3 gap)
"""

from itertools import combinations_with_replacement

import numpy as np
from numba import njit
from scipy.linalg.blas import sgemm

from pwafqmc.support.arrays import Array


def triples(factors: Array, levels: Array, singles: Array, doubles: Array) -> float:
    """All arrays are in single precision, and (pq|rs) = sum_P factors_Ppq factors_Prs."""
    count, size = singles.shape
    mixed = factors[:, :count, count:]
    # Both sums are one product, of left[i, ab, d or l] and right[j, k, d or l, c].
    left = np.concatenate(
        [np.tensordot(mixed, factors[:, count:, count:], (0, 0)), -np.moveaxis(doubles, 1, 3)], 3
    )
    left, swapped = (each.reshape(count, size**2, -1) for each in (left, left.swapaxes(1, 2)))
    holes = np.tensordot(factors[:, :count, :count], mixed, (0, 0)).transpose(1, 2, 0, 3)
    right = np.ascontiguousarray(np.concatenate([doubles, holes], 2))
    pairs = np.ascontiguousarray(np.tensordot(mixed, mixed, (0, 0)).swapaxes(1, 2))
    (whole, middle), energy = np.zeros((2, size, size, size), np.float32), 0.0
    for i, j, k in combinations_with_replacement(range(count), 3):
        if i == k:
            continue
        _multiply(left[i], right[j, k], whole, 0.0)
        _multiply(swapped[j], right[i, k], whole, 1.0)
        for kept, one, other in ((left[j], k, i), (swapped[k], j, i)):
            sgemm(1.0, kept.T, right[one, other].T, 1.0, whole.reshape(size, -1).T, 1, 1, overwrite_c=True)
        _multiply(left[i], right[k, j], middle, 0.0)
        _multiply(swapped[k], right[i, j], middle, 1.0)
        whole += middle.swapaxes(1, 2)
        opposite = np.array([pairs[j, k], pairs[i, k], pairs[i, j]])
        part = _sum(whole, singles[[i, j, k]], opposite, levels[[i, j, k]].sum(), levels[count:])
        energy += part * (1 if j in (i, k) else 2)
    return energy


def _multiply(left: Array, right: Array, out: Array, kept: float) -> None:
    """out = left right + kept out, in place."""
    sgemm(1.0, right.T, left.T, kept, out.reshape(len(left), -1).T, overwrite_c=True)


@njit(cache=True, fastmath=True)
def _sum(w: Array, t: Array, g: Array, occupied: float, levels: Array) -> float:
    total = 0.0
    for a in range(len(levels)):
        for b in range(a + 1):
            for c in range(b + 1):
                same = w_even = w_odd = v_even = v_odd = 0.0
                for x, y, z in ((a, b, c), (b, c, a), (c, a, b)):
                    even, odd = w[x, y, z], w[x, z, y]
                    with_even = even + t[0, x] * g[0, y, z] + t[1, y] * g[1, x, z] + t[2, z] * g[2, x, y]
                    with_odd = odd + t[0, x] * g[0, z, y] + t[1, z] * g[1, x, y] + t[2, y] * g[2, x, z]
                    same += even * with_even + odd * with_odd
                    w_even, w_odd = w_even + even, w_odd + odd
                    v_even, v_odd = v_even + with_even, v_odd + with_odd
                part = 3 * same + w_even * (v_even - 2 * v_odd) + w_odd * (v_odd - 2 * v_even)
                repeats = 2.0 if b in (a, c) else 1.0  # three equal indices give nothing
                total += part / (repeats * (occupied - levels[a] - levels[b] - levels[c]))
    return total

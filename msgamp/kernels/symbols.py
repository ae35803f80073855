"""Expectation propagation (EP) over the symbols that K devices send at the same time.

Source: J. Céspedes, P. M. Olmos, M. Sánchez-Fernández and F. Perez-Cruz, IEEE Transactions on Communications 62(8),
2014. Here the updates are sequential.

In real terms, one symbol interval is y = B x + N(0, I), and each of the R entries of x is one of a few levels. EP
replaces that prior by Gaussian sites N(μ_k, g_k), and keeps

    A = Bᵀ Σ⁻¹ B,        q = Bᵀ Σ⁻¹ (y − Bμ),        where Σ = B diag(g) Bᵀ + I.

At first μ and g are the mean and the variance of the levels under their prior, which a decoder may give.
 One update of the entry k takes three steps.

1. The cavity: r = x_k + N(0, τ), with τ = 1/A_kk − g_k and r = μ_k + q_k / A_kk. Before any update, this is the
   unbiased LMMSE estimate.
2. The posterior over the levels, with its mean m and its variance v.
3. v is raised to a small fraction of τ. If then v < τ, the site moves by the fraction d in its natural parameters:

       1/g ← (1 − d)/g + d (1/v − 1/τ),        μ/g ← (1 − d) μ/g + d (m/v − r/τ).

   With the changes δ of g and Δμ of μ, and with a as column k of A,

       A ← A − δ a aᵀ / (1 + δ A_kk),        q ← q − a (δ q_k + Δμ) / (1 + δ A_kk).

EP also estimates the evidence p(y). It is that of the Gaussian sites, times the ratio of Σ_x prior(x) N(r; x, τ) to
N(r; μ, τ + g) for each entry. A move of one site multiplies the first factor by the change of its N(r; μ, τ + g).

The intervals are independent. They are the last axis of all arrays, so that the processor treats several at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.elementary import exp, f32, log
from msgamp.kernels.jit import inlined, kernel

# No level is more nats than this behind the best one, so that `exp` stays within its range.
_FAR_BEHIND = f32(30)
# The least A_kk, for a device whose channel is 0.
_TINY = f32(1e-20)
#: The rows of `Symbols.beliefs`: r, τ, m, v, and the entropy of the posterior in nats.
RECEIVED, NOISE, MEAN, VARIANCE, ENTROPY = range(5)


class Symbols(NamedTuple):
    """The state for D symbol intervals. All arrays are float32."""

    levels: Array  # (J,)
    costs: Array  # −ln of each level's prior, (R, J, D)
    least_tau: Array  # 1 / ‖column k of B‖², which τ would be without interference, (R, D)
    least_variance: np.float32  # of v in step 3, as a fraction of τ
    damping: np.float32  # d
    a: Array  # A; only its lower triangle is kept up to date, (R, R, D)
    q: Array  # (R, D)
    g: Array  # (R, D)
    mu: Array  # (R, D)
    beliefs: Array  # (5, R, D)
    evidence: Array  # ln of EP's estimate of p(y), less that under the first sites, (D,)
    column: Array  # scratch space for a, (R, D)
    scratch: Array  # (3, D)


@inlined
def _cavity(symbols: Symbols, k: int) -> None:
    """Step 1."""
    a_kk, q, g, mu = symbols.a[k, k], symbols.q[k], symbols.g[k], symbols.mu[k]
    r, tau = symbols.beliefs[RECEIVED, k], symbols.beliefs[NOISE, k]
    least_tau = symbols.least_tau[k]  # only rounding could take τ below this
    for d in range(len(r)):
        tau[d] = max(f32(1) / max(a_kk[d], _TINY) - g[d], least_tau[d])
    for d in range(len(r)):
        r[d] = mu[d] + q[d] / max(a_kk[d], _TINY)


@inlined
def _posterior(symbols: Symbols, k: int) -> None:
    """Step 2. A level has the weight exp(−e), where e is its cost + (r − level)² / (2τ), less that of the best."""
    r, tau = symbols.beliefs[RECEIVED, k], symbols.beliefs[NOISE, k]
    m, v, entropy = symbols.beliefs[MEAN, k], symbols.beliefs[VARIANCE, k], symbols.beliefs[ENTROPY, k]
    nearest, total, excess = symbols.scratch[0], symbols.scratch[1], symbols.scratch[2]
    for d in range(len(r)):
        nearest[d] = np.inf
        total[d] = m[d] = v[d] = entropy[d] = 0
    for j, level in enumerate(symbols.levels):
        cost = symbols.costs[k, j]
        for d in range(len(r)):
            nearest[d] = min(nearest[d], level * (level / f32(2) - r[d]) + tau[d] * cost[d])
    for j, level in enumerate(symbols.levels):
        cost = symbols.costs[k, j]
        for d in range(len(r)):
            distance = level * (level / f32(2) - r[d]) + tau[d] * cost[d]
            excess[d] = min(max(distance - nearest[d], f32(0)) / tau[d], _FAR_BEHIND)
        for d in range(len(r)):
            weight = exp(-excess[d])
            total[d] += weight
            m[d] += weight * level
            v[d] += weight * level * level
            entropy[d] += weight * excess[d]
    for d in range(len(r)):
        m[d] /= total[d]
        v[d] = max(v[d] / total[d] - m[d] * m[d], f32(0))
        entropy[d] = entropy[d] / total[d] + log(total[d])


@inlined
def _count_site(symbols: Symbols, k: int, sign: np.float32) -> None:
    """Add `sign` · ln N(r; μ, τ + g) to the evidence, without the constant."""
    r, tau = symbols.beliefs[RECEIVED, k], symbols.beliefs[NOISE, k]
    g, mu, evidence = symbols.g[k], symbols.mu[k], symbols.evidence
    for d in range(len(r)):
        variance = tau[d] + g[d]
        evidence[d] -= sign * ((r[d] - mu[d]) * (r[d] - mu[d]) / variance + log(variance)) / f32(2)


@inlined
def _count_levels(symbols: Symbols, k: int) -> None:
    """Add ln Σ_x prior(x) N(r; x, τ) to the evidence, without the constant, from what step 2 has left in `scratch`."""
    r, tau = symbols.beliefs[RECEIVED, k], symbols.beliefs[NOISE, k]
    nearest, total, evidence = symbols.scratch[0], symbols.scratch[1], symbols.evidence
    for d in range(len(r)):
        evidence[d] += log(total[d]) - (nearest[d] + r[d] * r[d] / f32(2)) / tau[d] - log(tau[d]) / f32(2)


@inlined
def _move_site(symbols: Symbols, k: int) -> None:
    """Step 3 for the site. It leaves δ / (1 + δ A_kk) and (δ q_k + Δμ) / (1 + δ A_kk) in `scratch`."""
    r, tau = symbols.beliefs[RECEIVED, k], symbols.beliefs[NOISE, k]
    m, variance = symbols.beliefs[MEAN, k], symbols.beliefs[VARIANCE, k]
    a_kk, q, g, mu = symbols.a[k, k], symbols.q[k], symbols.g[k], symbols.mu[k]
    a_factor, q_factor = symbols.scratch[0], symbols.scratch[1]
    for d in range(len(r)):
        v = max(variance[d], symbols.least_variance * tau[d])
        fraction = symbols.damping if v < tau[d] else f32(0)
        precision = (f32(1) - fraction) / g[d] + fraction * (f32(1) / v - f32(1) / tau[d])
        shift = (f32(1) - fraction) * mu[d] / g[d] + fraction * (m[d] / v - r[d] / tau[d])
        delta = f32(1) / precision - g[d]
        step = shift / precision - mu[d]
        divisor = max(a_kk[d], _TINY) * (tau[d] + f32(1) / precision)  # 1 + δ A_kk, without cancellation
        a_factor[d] = delta / divisor
        q_factor[d] = (delta * q[d] + step) / divisor
        g[d] += delta
        mu[d] += step


@inlined
def _subtract_column(
    a: Array, q: Array, k: int, column: Array, a_factor: Array, q_factor: Array, scaled: Array
) -> None:
    """Step 3 for A and q. `column` and `scaled` are scratch space."""
    entries, intervals = q.shape
    for i in range(entries):
        source = a[max(i, k), min(i, k)]
        for d in range(intervals):
            column[i, d] = source[d]
    for i in range(entries):
        for d in range(intervals):
            q[i, d] -= q_factor[d] * column[i, d]
            scaled[d] = a_factor[d] * column[i, d]
        for j in range(i + 1):
            for d in range(intervals):
                a[i, j, d] -= scaled[d] * column[j, d]


@kernel
def start_symbols(symbols: Symbols, a: Array, q: Array, work: Array) -> None:
    """Fill A and q from `a` = BᵀB, (R, R, D), and `q` = Bᵀy, (R, D), which are their values for μ = 0 and g = 0.

    Each site then moves to its first value, as in step 3. At a high SNR that cancels many digits, so it is done in
    float64, in the place of the arguments. `work` is (R + 3, D).
    """
    entries, intervals = q.shape
    a_factor, q_factor, scaled = work[entries], work[entries + 1], work[entries + 2]
    for k in range(entries):
        for d in range(intervals):
            divisor = 1 + symbols.g[k, d] * a[k, k, d]
            a_factor[d] = symbols.g[k, d] / divisor
            q_factor[d] = (symbols.g[k, d] * q[k, d] + symbols.mu[k, d]) / divisor
        _subtract_column(a, q, k, work, a_factor, q_factor, scaled)
    for i in range(entries):
        for d in range(intervals):
            symbols.q[i, d] = q[i, d]
        for j in range(i + 1):
            for d in range(intervals):
                symbols.a[i, j, d] = a[i, j, d]


@kernel
def real_gram(gram: Array, dimensions: int, a: Array) -> None:
    """Fill the lower triangle of `a` = BᵀB, (R, R, D), from the devices' complex inner products `gram`, (D, K, K).

    Each device's 2 × 2 block on the diagonal is written whole, although its upper entry is never read.
    """
    for k in range(gram.shape[1]):
        i = k * dimensions
        for d in range(len(gram)):
            for other in range(k + 1):
                j = other * dimensions
                product = gram[d, k, other]
                a[i, j, d] = 2 * product.real
                if dimensions == 2:
                    a[i + 1, j + 1, d] = 2 * product.real
                    a[i + 1, j, d] = -2 * product.imag
                    a[i, j + 1, d] = 2 * product.imag


@kernel
def propagate_symbols(symbols: Symbols, order: Array, passes: int) -> None:
    """Update the entries in `order`, so many times over, and then fill `beliefs` from the final sites."""
    for number in range(passes + 1):
        for k in order:
            _cavity(symbols, k)
            _posterior(symbols, k)
            _count_site(symbols, k, f32(-1))
            if number == passes:
                _count_levels(symbols, k)
            else:
                _move_site(symbols, k)
                _count_site(symbols, k, f32(1))
                a_factor, q_factor, scaled = symbols.scratch[0], symbols.scratch[1], symbols.scratch[2]
                _subtract_column(symbols.a, symbols.q, k, symbols.column, a_factor, q_factor, scaled)


@kernel
def cross_moments(symbols: Symbols, dimensions: int, moments: Array) -> None:
    """Add E[x_k* (x_j − x̄_j)] for each pair of complex symbols to `moments`, (K, K, 2, D), as real and imaginary part.

    Here x̄ = μ + g q is the mean under the Gaussian sites. The expectation is over the posterior of step 2 for the entry
    i of x_k. Given that entry, the mean of any other entry j is x̄_j + c (x_i − x̄_i), where c = −g_j A_ij / (A_ii τ_i).
    """
    entries, intervals = symbols.q.shape
    own, scaled = symbols.scratch[0], symbols.scratch[1]
    for i in range(entries):
        m, v, tau = symbols.beliefs[MEAN, i], symbols.beliefs[VARIANCE, i], symbols.beliefs[NOISE, i]
        for d in range(intervals):
            own[d] = v[d] + m[d] * (m[d] - symbols.mu[i, d] - symbols.g[i, d] * symbols.q[i, d])  # E[x_i (x_i − x̄_i)]
            scaled[d] = -own[d] / (max(symbols.a[i, i, d], _TINY) * tau[d])
        for j in range(entries):
            quarter_turns = j % dimensions - i % dimensions
            sign = f32(-1) if quarter_turns < 0 else f32(1)
            target = moments[i // dimensions, j // dimensions, abs(quarter_turns)]
            a_ij, g = symbols.a[max(i, j), min(i, j)], symbols.g[j]
            if i == j:
                for d in range(intervals):
                    target[d] += own[d]
            else:
                for d in range(intervals):
                    target[d] += sign * scaled[d] * g[d] * a_ij[d]

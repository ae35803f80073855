"""How the engine's flops are counted.

The count is that of the equations in dense form, so it does not depend on what the kernels skip.
A real addition, multiplication, division, exp or log is one flop; a complex multiply-add is eight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from msgamp.traffic import Traffic


def update_flops(sparsity: object, traffic: Traffic, *, window: int, antennas: int) -> int:
    """Return the flops of one device's sparsity update. A user's own function counts as `antenna`."""
    columns = window * antennas
    if sparsity == "frame":
        return columns + traffic.prior_flops(window)
    if sparsity in ("none", "window"):
        return 6 * columns
    if sparsity == "oracle":
        return 0
    return columns + 4 * window


@dataclass(frozen=True)
class UnitCosts:
    """The engine's flops are beliefs × `belief` + committed devices × `device` + blocks × `block`."""

    belief: int
    device: int
    block: int

    @classmethod
    @cache
    def of(cls, *, length: int, columns: int, sparsity: int, constant_modulus: bool, adaptive: bool) -> UnitCosts:
        """Return the costs for L = `length` and C = T·M = `columns`, given the flops of the sparsity update."""
        rows = 1 if constant_modulus else length
        belief = 8 * length + 2 * rows + 30  # Φᴴŝ and Qr; then r, llr, ĥ⁺, v⁺ and the residual
        device = 8 * length + 4 * rows + 7  # Φ(ĥ⁺ − ĥ), q_old and q_new; then the damped ĥ and v
        block = 16 * length + 10 * rows  # O, y − Φĥ + O and ŝ for each observation; then Qp
        if adaptive:  # the two norms of the damping rule
            device += 4
            block += 4 * length
        return cls(belief=belief * columns + sparsity, device=device * columns, block=block * columns)

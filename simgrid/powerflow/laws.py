"""Voltage laws: what a load draws, and what an inverter gives, at the voltage that it meets.

The functions take floats or packs, so the block iteration and Newton–Raphson share them.
"""

import math

from simgrid.kernels.compiling import inlined_kernel, inner_kernel
from simgrid.kernels.lanes import Pack, if_above, larger, smaller
from simgrid.powerflow import terminals as columns
from simgrid.powerflow.terminals import COS_PHI, VOLT_VAR, VOLT_WATT, Laws

_NARROW = 0.16  # pu; the usual bands lie within this of the rated voltage
_CUTOFF_STEEPNESS = 1000.0  # per pu, of the logistic curve along which OpenDSS lets a load drop out


@inlined_kernel
def _log(x: Pack) -> Pack:
    """ln x = 2·artanh((x − 1)/(x + 1)) as a series, which vectorises; good to 1e-9 from 0.5 to 2."""
    z = (x - 1.0) / (x + 1.0)
    square = z * z
    total = square * (1 / 15)
    for power in (13.0, 11.0, 9.0, 7.0, 5.0, 3.0):
        total = (total + 1 / power) * square
    return 2.0 * z * (1.0 + total)


@inlined_kernel
def _exp(x: Pack) -> Pack:
    """The series of e^(x/16), squared four times; good to 1e-10 for |x| up to 3."""
    part = x * (1 / 16)
    total = 1.0 + part * (1 / 8)
    for power in (7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
        total = 1.0 + total * part * (1 / power)
    for _ in range(4):
        total = total * total
    return total


@inlined_kernel
def _near_one(m: Pack, exponent: float) -> Pack:
    """m^exponent by the binomial series; good to 1e-9 within _NARROW of 1, for exponents from 0.5 to 8."""
    change, total = m - 1.0, 0.0 * m + 1.0
    for k in (8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
        total = 1.0 + total * (change * ((exponent - k + 1.0) * (1 / k)))
    return total


@inlined_kernel
def law_factors(laws: Laws, terminal: int, m: Pack, side: Pack) -> tuple[Pack, Pack]:
    """A terminal's P and Q over their set values, at m pu of its rated voltage.

    Each is z·m² + i·m + (1 − z − i)·m^exponent within the band, and follows `Wirings` outside it. `side`
    is the voltage that decides which of the two holds; it is m unless a law that jumps is being held.
    """
    law, square = laws.law[terminal], m * m
    rest_p = rest_q = 0.0 * m + 1.0
    if law[columns.P_EXPONENT] != 0 or law[columns.Q_EXPONENT] != 0:
        if law[columns.MIN] > 1 - _NARROW and law[columns.MAX] < 1 + _NARROW:
            rest_p, rest_q = _near_one(m, law[columns.P_EXPONENT]), _near_one(m, law[columns.Q_EXPONENT])
        else:
            log = _log(m)
            rest_p, rest_q = _exp(law[columns.P_EXPONENT] * log), _exp(law[columns.Q_EXPONENT] * log)
    current = m
    if law[columns.MIN] > 0 or law[columns.PER_MAX] > 0:
        low, lowest, highest = law[columns.LOW], law[columns.MIN], law[columns.MAX]
        above = square * law[columns.PER_MAX]
        power_below = if_above(side, low, m * (low + law[columns.POWER_SLOPE] * (m - low)), square)
        outside = if_above(side, highest, above * law[columns.PER_MAX], power_below)
        margin = smaller(side - lowest, highest - side)
        rest_p, rest_q = if_above(margin, 0.0, rest_p, outside), if_above(margin, 0.0, rest_q, outside)
        if law[columns.P_I] != 0 or law[columns.Q_I] != 0:
            below = if_above(side, low, m * (low + law[columns.CURRENT_SLOPE] * (m - low)), square)
            current = if_above(margin, 0.0, m, if_above(side, highest, above, below))
    p, q = rest_p, rest_q
    if law[columns.P_Z] != 0 or law[columns.P_I] != 0 or law[columns.Q_Z] != 0 or law[columns.Q_I] != 0:
        p = rest_p + law[columns.P_Z] * (square - rest_p) + law[columns.P_I] * (current - rest_p)
        q = rest_q + law[columns.Q_Z] * (square - rest_q) + law[columns.Q_I] * (current - rest_q)
    if law[columns.CUTOFF] > 0:
        depth = smaller(larger(_CUTOFF_STEEPNESS * (law[columns.CUTOFF] - m), -30.0), 30.0)
        kept = 1.0 / (1.0 + _exp(depth))
        p, q = p * kept, q * kept
    return p, q


@inlined_kernel
def _on_curve(laws: Laws, plant: int, kind: int, x: Pack) -> Pack:
    """The value of one of a plant's curves at x."""
    corners = laws.corners[plant, kind]
    y = 0.0 * x + corners[0, 1]
    for k in range(1, len(corners)):
        if corners[k, 1] != corners[k - 1, 1]:
            passed = smaller(larger((x - corners[k - 1, 0]) * corners[k, 2], 0.0), 1.0)
            y += passed * (corners[k, 1] - corners[k - 1, 1])
    return y


@inner_kernel
def plant_output(laws: Laws, plant: int, p: Pack, q: Pack, vm: Pack) -> tuple[Pack, Pack]:
    """What a plant that is set to p and q gives at the voltage vm, all in pu, by its `Curves`.

    At the inverter's rating, reactive power gives way unless it comes first. A negative p is the plant's
    own consumption, which takes up none of the rating.
    """
    has_curve, rated = laws.has_curve[plant], laws.rated_pu[plant]
    if has_curve[VOLT_WATT]:
        p = smaller(p, _on_curve(laws, plant, VOLT_WATT, vm))
    if has_curve[VOLT_VAR]:
        q = _on_curve(laws, plant, VOLT_VAR, vm)
        if laws.reactive_first[plant]:
            p = smaller(p, math.sqrt(larger(rated * rated - q * q, 0.0)))
            return p, smaller(larger(q, -rated), rated)
    elif has_curve[COS_PHI]:
        cos_phi = _on_curve(laws, plant, COS_PHI, p)
        if laws.reactive_first[plant]:
            p = smaller(p, rated * cos_phi)
        q = -larger(p, 0.0) * math.sqrt(larger(1.0 / (cos_phi * cos_phi) - 1.0, 0.0))
    else:
        return p, q
    spare = math.sqrt(larger(rated * rated - p * larger(p, 0.0), 0.0))
    return p, smaller(larger(q, -spare), spare)

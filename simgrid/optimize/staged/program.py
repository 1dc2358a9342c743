"""The quadratic programme of a plan in control space.

    minimise Σ (cost·x + ½·curvature·x²)  subject to  A·x = rhs,  lower ≤ x ≤ upper

A has two kinds of rows. The *balances* come first: they are sparse, and carry a store's energy from one
period to the next. Each *coupling* belongs to one period, and is dense in that period's *ports*. A port is
a sum of variables, such as the active power of all devices at one bus.
"""

from typing import NamedTuple

from simgrid._arrays import Floats, Ints


class Variables(NamedTuple):
    """The columns of the programme. Every lower bound is finite, and equal bounds fix a variable."""

    cost: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    row: Ints  # [variable, 2]: the rows in which it stands by itself; −1 for none, and then the second too
    factor: Floats  # [variable, 2]: its entries there
    period: Ints  # in which it adds to a port, or −1. Such a variable stands by itself in one balance at most
    port: Ints
    sign: Floats  # with which it adds to the port


class Couplings(NamedTuple):
    """The dense rows, sorted by period."""

    start: Ints  # per period, its first coupling; then the number of all
    gradient: Floats  # [coupling, port]

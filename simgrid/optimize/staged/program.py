"""The quadratic programme of a plan in control space, and the products with its matrix.

    minimise Σ (cost·x + ½·curvature·x²)  subject to  A·x = rhs,  lower ≤ x ≤ upper

A has two kinds of rows. The *balances* come first: they are sparse, and carry a store's energy from one
period to the next. Each *coupling* belongs to one period, and is dense in that period's *ports*. A port is
a sum of variables, such as the active power of all devices at one bus.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel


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


@inner_kernel
def multiply(variables: Variables, couplings: Couplings, x: Floats, ports: Floats, out: Floats) -> None:
    """out ← A·x. `ports[period, port]` is a work array."""
    row, factor, gradient = variables.row, variables.factor, couplings.gradient
    out[:] = 0.0
    ports[:] = 0.0
    for j in range(len(x)):
        if row[j, 0] >= 0:
            out[np.uint64(row[j, 0])] += factor[j, 0] * x[j]
        if row[j, 1] >= 0:
            out[np.uint64(row[j, 1])] += factor[j, 1] * x[j]
        if variables.period[j] >= 0:
            ports[np.uint64(variables.period[j]), np.uint64(variables.port[j])] += variables.sign[j] * x[j]
    balances = len(out) - len(gradient)
    for t in range(len(ports)):
        for r in range(couplings.start[t], couplings.start[t + 1]):
            out[balances + r] += dot(gradient[r], ports[t])


@inner_kernel
def multiply_transposed(
    variables: Variables, couplings: Couplings, y: Floats, ports: Floats, out: Floats
) -> None:
    """out ← Aᵀ·y. `ports[period, port]` is a work array."""
    row, factor, gradient = variables.row, variables.factor, couplings.gradient
    balances = len(y) - len(gradient)
    ports[:] = 0.0
    for t in range(len(ports)):
        for r in range(couplings.start[t], couplings.start[t + 1]):
            add_multiple(ports[t], y[balances + r], gradient[r])
    for j in range(len(out)):
        total = 0.0
        if row[j, 0] >= 0:
            total += factor[j, 0] * y[np.uint64(row[j, 0])]
        if row[j, 1] >= 0:
            total += factor[j, 1] * y[np.uint64(row[j, 1])]
        if variables.period[j] >= 0:
            total += variables.sign[j] * ports[np.uint64(variables.period[j]), np.uint64(variables.port[j])]
        out[j] = total


@inner_kernel
def dot(one: Floats, other: Floats) -> float:
    """Σ one·other, over the length of `one`."""
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@inner_kernel
def add_multiple(out: Floats, factor: float, values: Floats) -> None:
    """out += factor·values, over the length of `out`."""
    for k in range(len(out)):
        out[k] += factor * values[k]

"""Resource allocation with cumulative bounds, by a primal-dual method with an O(n) direction.

    minimise Σ ½·a_i·x_i² − c_i·x_i   subject to   l_i ≤ x_i ≤ u_i,   B_j ≤ S_j = Σ_{i≤j} x_i ≤ C_j

Nothing is allocated: all work is done in WORK_ROWS rows of n numbers.
"""

from simgrid._arrays import Floats
from simgrid.kernels.compiling import finite_kernel

# Rows of the work array. Each of the first five is four rows: x ≥ l, x ≤ u, S ≥ B, S ≤ C.
BOUND, SLACK, DUAL, D_SLACK, D_DUAL = range(0, 20, 4)
VALUE, STEP, OPEN, _STIFFNESS, _FORCE = range(20, 30, 2)  # two rows each: for x and for S
WORK_ROWS = 30
CUT_SHORT, INFEASIBLE = -1, -2
_TO_BOUNDARY = 0.995
_NO_ROOM = 1e-11  # of the widest range


@finite_kernel
def allocate_cumulative(a: Floats, c: Floats, x: Floats, work: Floats, cap: int) -> int:
    """Write the schedule to x, given finite bounds in the BOUND rows.

    Returns the iterations, CUT_SHORT with a feasible schedule if `cap` was reached, or INFEASIBLE.
    """
    n = len(x)
    width = _tighten(work, n)
    if width < 0:
        return INFEASIBLE
    pairs, softest = _start(a, c, work, n, width)
    outcome, size, unsettled = CUT_SHORT, 0.5, 1.0  # the share of the first residuals that is left
    for iteration in range(cap + 1):
        gap = 0.0
        for k in range(4):
            for i in range(n):
                gap += work[OPEN + k // 2, i] * work[SLACK + k, i] * work[DUAL + k, i]
        # Where a bound holds with a zero multiplier, x is only as good as √(gap/a).
        if pairs == 0 or (gap <= 1e-18 * pairs * softest * width**2 and unsettled < 1e-14):
            outcome = iteration
            break
        if iteration < cap:
            centring = min(0.5, max(0.01, (1 - size) ** 2))
            size = min(1.0, _TO_BOUNDARY * direction(a, c, work, n, centring * gap / pairs))
            unsettled *= 1 - size
            _move(work, n, size)

    level = 0.0  # within the tightened bounds every choice can be continued, so one pass restores feasibility
    for i in range(n):
        within_sums = min(max(work[VALUE, i], work[BOUND + 2, i] - level), work[BOUND + 3, i] - level)
        x[i] = min(max(within_sums, work[BOUND, i]), work[BOUND + 1, i])
        level += x[i]
    return outcome


@finite_kernel
def _tighten(work: Floats, n: int) -> float:
    """Narrow B and C to the sums that a feasible schedule reaches. Returns the widest range, or −1."""
    lower, upper, least, most = work[BOUND], work[BOUND + 1], work[BOUND + 2], work[BOUND + 3]
    low = high = size = width = 0.0
    for i in range(n):
        low, high = max(low + lower[i], least[i]), min(high + upper[i], most[i])
        size = max(size, abs(low), abs(high), abs(lower[i]), abs(upper[i]))
        if low > high + _NO_ROOM * size:
            return -1.0
        least[i], most[i] = min(low, high), high
    for i in range(n - 1, -1, -1):
        width = max(width, min(upper[i] - lower[i], most[i] - least[i]), 1e-4 * size)
        if i:
            least[i - 1] = min(max(least[i - 1], least[i] - upper[i]), most[i - 1])
            most[i - 1] = max(min(most[i - 1], most[i] - lower[i]), least[i - 1])
    return width


@finite_kernel
def _start(a: Floats, c: Floats, work: Floats, n: int, width: float) -> tuple[float, float]:
    """Start midway between the lowest and the highest path. Returns the number of bounds and the least a.

    An x or an S without room is held fixed and gets no barrier, so what is left has an interior.
    """
    level = pairs = force = was_open = 0.0
    softest = a[0]
    for i in range(n):
        middle = 0.5 * (work[BOUND + 2, i] + work[BOUND + 3, i])
        work[VALUE, i], work[VALUE + 1, i], level = middle - level, middle, middle
        is_open = 1.0 * (work[BOUND + 3, i] - work[BOUND + 2, i] > _NO_ROOM * width)
        has_room = work[BOUND + 1, i] - work[BOUND, i] > _NO_ROOM * width
        work[OPEN, i], work[OPEN + 1, i], was_open = has_room * max(is_open, was_open), is_open, is_open
        pairs += 2 * (work[OPEN, i] + is_open)
        force += (abs(a[i] * work[VALUE, i] - c[i]) + a[i] * width) / n
        softest = min(softest, a[i])
    for k in range(4):
        for i in range(n):
            work[SLACK + k, i] = max(_room(work, k, i), 0.3 * width)
            work[DUAL + k, i] = 0.3 * force * width / work[SLACK + k, i]
    return pairs, softest


@finite_kernel
def _room(work: Floats, k: int, i: int) -> float:
    """The distance to bound k, positive inside."""
    return (1 - 2 * (k % 2)) * (work[VALUE + k // 2, i] - work[BOUND + k, i])


@finite_kernel
def direction(a: Floats, c: Floats, work: Floats, n: int, mu: float) -> float:
    """The Newton step towards s·λ = μ. Returns the longest step that keeps s and λ positive.

    With slacks and multipliers eliminated, it minimises Σ ½D·Δx² − r·Δx + ½G·ΔS² − q·ΔS: tridiagonal
    in ΔS, where D and G are a + Σλ/s of the bounds on x and Σλ/s of those on S.
    """
    for i in range(n):
        work[_STIFFNESS, i], work[_FORCE, i] = a[i], c[i] - a[i] * work[VALUE, i]
        work[_STIFFNESS + 1, i] = work[_FORCE + 1, i] = 0.0
    for k in range(4):
        for i in range(n):
            slack, dual = work[SLACK + k, i], work[DUAL + k, i]
            residual = _room(work, k, i) - slack
            # Rounding in a residual would swamp a slack that is nearly zero.
            residual = residual if abs(residual) > 1e-14 * (abs(work[BOUND + k, i]) + slack) else 0.0
            work[D_SLACK + k, i] = residual
            work[_STIFFNESS + k // 2, i] += dual / slack
            work[_FORCE + k // 2, i] += (1 - 2 * (k % 2)) * (mu - dual * residual) / slack
    _solve_chain(work, n)
    fastest = 1e-3
    for k in range(4):
        for i in range(n):
            slack, dual, is_open = work[SLACK + k, i], work[DUAL + k, i], work[OPEN + k // 2, i]
            d_slack = is_open * (work[D_SLACK + k, i] + (1 - 2 * (k % 2)) * work[STEP + k // 2, i])
            d_dual = is_open * ((mu - dual * d_slack) / slack - dual)
            work[D_SLACK + k, i], work[D_DUAL + k, i] = d_slack, d_dual
            fastest = max(fastest, -d_slack / slack, -d_dual / dual)
    return 1.0 / fastest


@finite_kernel
def _solve_chain(work: Floats, n: int) -> None:
    """The tridiagonal solve, as springs in a row: it only adds compliances, so nothing cancels."""
    give, pull = work[_STIFFNESS], work[_FORCE]  # become 1/D and r/D
    compliance, rest = work[_STIFFNESS + 1], work[_FORCE + 1]  # become those of the row up to S_i
    so_far = resting = 0.0
    for i in range(n):
        give[i] = work[OPEN, i] / give[i]
        pull[i] *= give[i]
        so_far, resting = so_far + give[i], resting + pull[i]
        share = work[OPEN + 1, i] / (1.0 + compliance[i] * so_far)
        so_far, resting = share * so_far, share * (resting + so_far * rest[i])
        compliance[i], rest[i] = so_far, resting
    d_sum = resting
    for i in range(n - 1, -1, -1):
        before, resting = (compliance[i - 1], rest[i - 1]) if i else (0.0, 0.0)
        tension = (d_sum - resting - pull[i]) / max(before + give[i], 1e-150)
        work[STEP, i], work[STEP + 1, i] = pull[i] + give[i] * tension, d_sum
        d_sum = resting + before * tension


@finite_kernel
def _move(work: Floats, n: int, size: float) -> None:
    """Take this share of the Newton step in the values, the slacks and the multipliers."""
    for k in range(2):
        for i in range(n):
            work[VALUE + k, i] += size * work[STEP + k, i]
    for k in range(8):  # slacks, then multipliers
        for i in range(n):
            work[SLACK + k, i] += size * work[D_SLACK + k, i]

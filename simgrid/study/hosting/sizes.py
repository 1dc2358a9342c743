"""From each interval's headroom to the sizes that fit: firm, and with a share of the energy curtailed."""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Bools, Floats, Ints
from simgrid.study.hosting.baseline import Baseline, Stretch
from simgrid.study.hosting.estimate import estimate_headroom
from simgrid.study.hosting.headroom import find_headroom

_TIGHTEST = 8  # intervals that are solved first, in search of the one that decides the firm size
_REACH = 1.15  # intervals are solved up to this much beyond the flexible size, by their estimate
_DOUBT = 0.97  # on top of the estimate's worst error in the solved intervals
_ROUNDS = 12


class Sizes(NamedTuple):
    """What one bus can take, in pu. `fits_pu` is the largest size that each interval would allow."""

    firm_pu: float
    flexible_pu: float
    interval: int  # the one that decides the firm size, or −1
    limit: int
    fits_pu: Floats


def curtailed_share(fits_pu: Floats, profile: Floats, sizes_pu: Floats) -> Floats:
    """The share of its energy that a plant of each size loses if it alone is curtailed."""
    counts = profile * ~np.isnan(fits_pu)
    lost = [counts @ np.nan_to_num(1 - fits_pu / size_pu, neginf=0).clip(0) for size_pu in sizes_pu]
    return np.array(lost) / max(counts.sum(), 1e-300)


def flexible_size(fits_pu: Floats, profile: Floats, share: float) -> float:
    """The size S at which Σ profile·max(0, S − fits) is `share` of Σ profile·S, which is piecewise linear."""
    order = np.argsort(fits_pu)[: np.isfinite(fits_pu).sum()]
    weight, fits = profile[order], fits_pu[order]
    beyond = np.cumsum(weight) - share * (profile @ ~np.isnan(fits_pu))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.min(np.cumsum(weight * fits) / beyond, where=beyond > 0, initial=np.inf))


class Search:
    """Finds the sizes for a batch of places, by solving the intervals that the estimate points to."""

    def __init__(self, baseline: Baseline, places: Ints, sign: float, profile: Floats) -> None:
        self._baseline, self._places, self._sign, self._profile = baseline, places, sign, profile
        shape = len(places), len(profile)
        # All three hold sizes, so power over the profile. NaN marks what isn't known or doesn't count.
        self._estimate_pu, self._exact_pu = np.full(shape, np.nan), np.full(shape, np.nan)
        self._checked_pu = np.zeros(shape)  # the size that has been seen to fit
        # Controllers cut back to the limit itself, so curtailment doesn't count on the limit's tolerance.
        self._tolerated_pu = np.zeros(shape)
        self._limit = np.zeros(shape, np.int32)
        baseline.visit(self._estimate)
        self._order = [np.argsort(row)[: np.isfinite(row).sum()] for row in self._estimate_pu]

    def sizes(self, share: float, most_solved: int, reach: float = _REACH) -> list[Sizes]:
        """The sizes with this share of curtailment.

        If a place has more than `most_solved` curtailed intervals, an even sample of them is solved, and
        each of the others takes over the ratio of exact to estimated headroom from its neighbour in rank.
        """
        for _ in range(_ROUNDS):
            self._start_pu = np.full(self._exact_pu.shape, np.nan)
            self._only_checks = np.zeros(self._exact_pu.shape, bool)
            for k in range(len(self._places)):
                self._ask(k, share, most_solved, reach)
            if np.isnan(self._start_pu).all():
                break
            self._baseline.visit(self._solve)
        return [self._sizes(k, share) for k in range(len(self._places))]

    def _estimate(self, stretch: Stretch) -> None:
        profile = self._profile[stretch.intervals]
        headroom_pu = estimate_headroom(stretch.solver, stretch.injection_pu, self._places, self._sign)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._estimate_pu[:, stretch.intervals] = np.maximum(headroom_pu, 1e-12) / profile

    def _fits_pu(self, k: int) -> Floats:
        """Exact where solved, and otherwise the estimate, corrected like that of its nearest solved rank."""
        order, fits_pu = self._order[k], self._estimate_pu[k].copy()
        ratio = (self._exact_pu[k] - self._tolerated_pu[k]).clip(0)[order] / fits_pu[order]
        if len(solved := np.flatnonzero(~np.isnan(ratio))):
            nearest = np.searchsorted((solved[1:] + solved[:-1]) / 2, np.arange(len(order)))
            fits_pu[order] *= ratio[solved[nearest]]
        return fits_pu

    def _ask(self, k: int, share: float, most_solved: int, reach: float) -> None:
        """Choose what to solve next for one place: first for the flexible size, then to confirm the firm."""
        order, fits_pu = self._order[k], self._fits_pu(k)
        is_open: Bools = np.isnan(self._exact_pu[k, order])
        size_pu = flexible_size(fits_pu, self._profile, share)
        needed = np.flatnonzero(fits_pu[order] <= size_pu * (1 + (reach - 1) / 3)).max(initial=0) + 1
        done = np.flatnonzero(~is_open).max(initial=-1) + 1
        if needed > done or is_open[:_TIGHTEST].any():
            last = np.flatnonzero(fits_pu[order] <= size_pu * reach).max(initial=0)
            spacing = max(1.0, last / most_solved)
            ranks = np.r_[:_TIGHTEST, np.arange(done, last, spacing).astype(np.int64), last]
            ranks = ranks[ranks < len(order)]
            chosen = order[ranks[is_open[ranks]]]
            # The secant needs a start above zero, which is where `fits_pu` is beside a violated limit.
            self._start_pu[k, chosen] = np.maximum(fits_pu[chosen], 0.5 * self._estimate_pu[k, chosen])
            return
        if not len(order):
            return
        firm_pu, estimate_pu = np.nanmin(self._exact_pu[k]), self._estimate_pu[k]
        worst_ratio = _DOUBT * min(np.nanmin(self._exact_pu[k] / estimate_pu), 1.0)
        doubtful = np.where(np.isnan(self._exact_pu[k]), worst_ratio * estimate_pu, self._exact_pu[k] / 1.001)
        doubtful = (doubtful <= firm_pu) & (self._checked_pu[k] < firm_pu)
        self._start_pu[k, doubtful], self._only_checks[k, doubtful] = firm_pu, True

    def _solve(self, stretch: Stretch) -> None:
        rows, which = np.nonzero(~np.isnan(self._start_pu[:, stretch.intervals].T))
        if not len(rows):
            return
        pairs = which, stretch.intervals.start + rows
        start_pu, profile, checks = self._start_pu[pairs], self._profile[pairs[1]], self._only_checks[pairs]
        headroom_pu, tolerated_pu, limit = find_headroom(
            stretch.solver,
            stretch.injection_pu,
            rows,
            self._places[which],
            self._sign,
            start_pu * profile,
            checks,
        )
        passed = np.isnan(headroom_pu)
        size_pu = np.where(
            checks, np.minimum(headroom_pu / profile, 0.9999 * start_pu), headroom_pu / profile
        )
        self._checked_pu[pairs] = np.where(passed, start_pu, self._checked_pu[pairs])
        self._exact_pu[pairs] = np.where(passed, self._exact_pu[pairs], size_pu)
        self._tolerated_pu[pairs] = np.where(passed, self._tolerated_pu[pairs], tolerated_pu / profile)
        self._limit[pairs] = np.where(passed, self._limit[pairs], limit)

    def _sizes(self, k: int, share: float) -> Sizes:
        fits_pu = self._fits_pu(k)
        if not len(self._order[k]):  # nothing limits it, or it never has supply
            size_pu = np.nan if np.isnan(fits_pu).all() else np.inf
            return Sizes(size_pu, size_pu, -1, -1, fits_pu)
        interval = int(np.nanargmin(self._exact_pu[k]))
        flexible_pu = max(flexible_size(fits_pu, self._profile, share), self._exact_pu[k, interval])
        return Sizes(
            self._exact_pu[k, interval], flexible_pu, interval, int(self._limit[k, interval]), fits_pu
        )

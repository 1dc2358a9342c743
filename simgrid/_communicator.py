"""How the processes that solve one problem together talk to each other, and the form of it for one alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from simgrid._arrays import Floats

T = TypeVar("T")
Scalar = Any  # a float; numpy's annotations call the product of two vectors an array


class Communicator:
    """One process on its own. `simgrid._mpi` has the subclass for several.

    All processes must call the same methods in the same order, but for `share` and `dealt`, which send
    nothing. They get the same numbers to the last bit, so a decision that rests on those is the same in all.
    """

    rank = 0  # this process's number
    size = 1  # how many there are
    on_machine = 1  # how many of them share this machine's cores and memory

    def sum(self, value: Scalar) -> float:
        """The sum of every process's value."""
        return value

    def max(self, value: float) -> float:
        """The greatest of every process's value; NaN if any is."""
        return value

    def min(self, value: float) -> float:
        """The least of every process's value; NaN if any is."""
        return value

    def any(self, flag: object) -> bool:
        """Whether the flag is true in any process."""
        return bool(flag)

    def sums(self, *values: Scalar) -> tuple[float, ...]:
        """`sum` of up to six values in one message."""
        return values

    def maxima(self, *values: float) -> tuple[float, ...]:
        """`max` of up to six values in one message."""
        return values

    def add_up(self, values: Floats) -> None:
        """Overwrite a contiguous vector with the sum of every process's."""

    def everyone(self, item: T) -> list[T]:
        """Every process's item, by rank."""
        return [item]

    def broadcast(self, item: T) -> T:
        """The first process's item."""
        return item

    def deliver(self, item: Any, to: int | None) -> list[Any]:
        """Send an item to one process or none, and return what was sent here. Senders don't receive."""
        return [] if to is None else [item]

    def share(self, count: int) -> range:
        """This process's run of `count` things that are divided evenly and in order."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def dealt(self, items: Sequence[T]) -> Sequence[T]:
        """This process's items if they are dealt out like cards. It keeps them when the list grows."""
        return items[self.rank :: self.size]

    def gathered(self, own: Sequence[T]) -> list[T]:
        """The whole list again, from what each process was `dealt` or has made of that."""
        hands = self.everyone(own)
        return [hands[k % self.size][k // self.size] for k in range(sum(map(len, hands)))]

    def divided(self, count: int, work: Callable[["Communicator"], T]) -> T:
        """Run `work` in at most `count` processes. Those left over get the first's result."""
        return work(self)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Within this, an exception in one process is raised in all, so that none waits for ever."""
        yield


ALONE = Communicator()

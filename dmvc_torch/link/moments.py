"""Pairing the streams of live cameras by their names, and choosing which moment to decode next."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.protocol import MOST_KEPT, Listing, is_plain_name

_MOST_BEHIND = 4  # moments; a decoder that is further behind skips to there


@dataclass(frozen=True)
class Choice:
    """A moment to decode."""

    name: str
    streams: dict[str, str]  # for each camera that has it, its name there
    skipped: int  # moments since the one before


class Moments:
    """Waits for a moment that all cameras hold. One that has nothing new for `patience` seconds is not waited for.

    identify: names the content of a camera's stream, as `remember` was told it.
    """

    def __init__(self, patience: float, identify: Callable[[str, str], str | None]) -> None:
        self._patience, self._identify, self._have_met = patience, identify, False
        self._waiting_since: float | None = None
        self._next: dict[str, tuple[bytes, int]] = {}  # for each camera: its run, and the number of its next stream
        self._stalled: set[str] = set()
        self._latest: set[str] = set()  # the cameras of the moment before
        self._decoded: dict[str, deque[tuple[str, str]]] = defaultdict(lambda: deque(maxlen=MOST_KEPT))

    def remember(self, camera: str, name: str, identity: str) -> None:
        """Note a decoded stream, so that a camera that starts again does not bring it back."""
        self._decoded[camera].append((name, identity))

    def choose(self, listings: Mapping[str, Listing], now: float) -> Choice | None:
        """Take the listings of the cameras that are up."""
        fresh = {camera: self._fresh(camera, listing) for camera, listing in listings.items()}
        active = [camera for camera, names in fresh.items() if names]
        self._stalled -= set(active)
        if not active:
            return None
        awaited = [fresh[camera] for camera in fresh if camera not in self._stalled]
        common = [name for name in awaited[0] if all(name in each for each in awaited)]
        if not common:
            self._waiting_since = now if self._waiting_since is None else self._waiting_since
            if now - self._waiting_since < self._patience:
                return None
            self._stalled = set(fresh) - set(active)
            counts = Counter(name for camera in active for name in fresh[camera])
            common = [name for name, count in counts.items() if count == max(counts.values())]
            if len(active) > 1 and counts[common[0]] == 1 and not self._have_met:
                latest = " and ".join(f"{camera} has {[*fresh[camera]][-1]}" for camera in active[:2])
                raise DmvcError(f"the cameras' names have not met in {self._patience:g} s: {latest}")
        return self._take(common[-_MOST_BEHIND:][0], fresh, listings)

    def _take(self, name: str, fresh: Mapping[str, dict[str, int]], listings: Mapping[str, Listing]) -> Choice:
        streams, skipped = {}, {}
        for camera, listing in listings.items():
            if (number := fresh[camera].get(name)) is not None:
                skipped[camera] = number - self._next[camera][1]
                streams[camera], self._next[camera] = listing.names[number - listing.first], (listing.run, number + 1)
        self._have_met |= len(streams) > 1
        steady = [count for camera, count in skipped.items() if camera in self._latest]  # the others missed moments
        self._waiting_since, self._latest = None, set(streams)
        return Choice(name, streams, max(steady or skipped.values()))

    def _fresh(self, camera: str, listing: Listing) -> dict[str, int]:
        """Number a camera's streams after the latest moment, by their names without .dmvc."""
        numbered = {each.removesuffix(".dmvc"): n for n, each in enumerate(listing.names, listing.first)}
        run, first = self._next.get(camera, (b"", 0))
        if run != listing.run:  # its counter may have started again too, so only the content tells what is old
            decoded, latest_first = self._decoded[camera], reversed([*enumerate(listing.names, listing.first)])
            known = ((number, name) for number, name in latest_first if any(name == each for each, _ in decoded))
            old = (number for number, name in known if (name, self._identify(camera, name)) in decoded)
            first = next(old, listing.first - 1) + 1
        self._next[camera] = listing.run, first
        return {name: number for name, number in numbered.items() if number >= first and is_plain_name(name)}

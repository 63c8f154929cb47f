"""How a live decoder ran belief propagation. A receipt stores it, so that a replay takes the same path."""

from dataclasses import dataclass

ENGINES = ("compiled", "tensor", "both")
SCHEDULES = ("layered", "flooding", "split")  # the last: flooding for a stream's long stages, and layered for the rest
GAINS = ("standard",)  # the rules that scale LLRs and damp messages: those of the codec's `RequestPolicy`


@dataclass(frozen=True)
class Method:
    """Streams store the places of these names in their lists, so only append to those."""

    engine: str
    schedule: str
    link: bool  # whether the requests were the larger ones of a link
    gains: str = GAINS[0]

    def is_layered(self, long: bool) -> bool:
        return self.schedule == "layered" or (self.schedule == "split" and not long)

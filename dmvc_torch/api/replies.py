"""`reply` and `complete`: how a budgeted stream that fell short gets the rest. They import no torch."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import is_url
from dmvc_torch.streams.replies import Gap, Records, unpack_gaps


def reply(file: StreamSource, request: StreamSource) -> bytes:
    """Answer the request of a decoder whose budget fell short. One reply always completes its stream.

    Args:
        file: The camera's file of that picture or clip, as `encode` gives it without a budget: bytes or a path.
        request: That of a `ShortfallError` or of a salvaged result, or its file.

    Returns:
        The reply, for `complete`.

    Raises:
        DmvcError: If either is damaged, or the request is about another picture.

    Example:
        >>> import dmvc_torch
        >>> earlier = dmvc_torch.decode(dmvc_torch.encode("right.png", quality=90), "right.png").received
        >>> try:
        ...     dmvc_torch.decode(sent := dmvc_torch.encode("right.png", budget_from=earlier))
        ... except dmvc_torch.ShortfallError as error:
        ...     answer = dmvc_torch.reply(dmvc_torch.encode("right.png", quality=90), error.request)
        >>> dmvc_torch.decode(dmvc_torch.complete(sent, answer)).unverified
        ()
    """
    gaps, records, name = gaps_of(request, "request"), records_of(file), picture_name(file, "the file")
    if records.form != "buffer":
        raise DmvcError(f"a reply comes from the camera's file, but the form of {name} is {records.form}")
    if not records.has(gaps):
        raise DmvcError(f"{picture_name(request, 'the request')} is about another picture or quality than {name}")
    return records.reply(gaps)


def complete(stream: StreamSource, reply: StreamSource) -> bytes:
    """Join a budgeted stream and the camera's reply.

    Args:
        stream: The picture or clip that fell short: bytes or a path.
        reply: What `reply` gave for its request, or its file.

    Returns:
        A budgeted stream, which decodes with the references and the prior that it fell short with.

    Raises:
        DmvcError: If either is damaged, or the reply is from another picture's file.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.complete(dmvc_torch.encode("right.png"), b"no reply")
        Traceback (most recent call last):
        dmvc_torch.errors.DmvcError: this is no reply
    """
    found = (replies := Replies([reply])).added_to(stream)
    replies.require_used(picture_name(stream, "the stream"))
    assert found is not None
    return found


class Replies:
    """Some replies, of which each stream takes its own."""

    def __init__(self, replies: Sequence[StreamSource], spare: Sequence[StreamSource] = ()) -> None:
        """spare: further ones, which need not be for any of the streams."""
        named, replies = len(replies), [*replies, *spare]
        self._gaps = [(picture_name(each, "the reply"), gaps_of(each, "reply")) for each in replies]
        self._unused = set(range(named))

    def added_to(self, stream: StreamSource) -> bytes | None:
        """Return a stream with its replies, or None if none is its own."""
        if not self._gaps or is_url(stream) or (records := records_of(stream)).form != "budgeted":
            return None
        if not (own := [place for place, (_, gaps) in enumerate(self._gaps) if records.has(gaps)]):
            return None
        self._unused -= set(own)
        gaps = sorted((gap for place in own for gap in self._gaps[place][1]), key=lambda gap: -gap.first)
        return records.completed(gaps)

    def require_owners(self, streams: Iterable[StreamSource]) -> None:
        """Refuse a named reply that is for none of a batch's streams. It reads only as many as it takes."""
        for stream in streams:
            if not self._unused:
                return
            with suppress(DmvcError):  # which its decode will name
                self.added_to(stream)
        self.require_used("these streams")

    def require_used(self, name: str) -> None:
        if self._unused:
            raise DmvcError(f"{self._gaps[min(self._unused)][0]} is from another picture's file than {name}")


def gaps_of(source: StreamSource, form: str) -> list[Gap]:
    with _named(source) as data:
        return unpack_gaps(data, form)[1]


def records_of(source: StreamSource) -> Records:
    with _named(source) as data:
        return Records(data, CODECS)


@contextmanager
def _named(given: StreamSource) -> Iterator[bytes]:
    with open_source(given) as source, source.parsing() as data:
        yield data

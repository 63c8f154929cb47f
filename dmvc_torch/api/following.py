"""`follow`: decoding the moments of live cameras as they come."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from dmvc_torch.api.origins import identity
from dmvc_torch.api.rigs import decode_cameras, name_cameras, wrong_count
from dmvc_torch.api.sources import Source, open_source
from dmvc_torch.codecs.inputs import Picture, Prior
from dmvc_torch.codecs.results import Outcome
from dmvc_torch.devices import Device
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.link.client import Lister
from dmvc_torch.link.moments import Moments
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.link.protocol import Listing, address_of
from dmvc_torch.media.files import is_url

_POLL_SECONDS = 0.03


@dataclass(frozen=True)
class Moment:
    """The pictures that live cameras hold under one name."""

    name: str
    results: dict[str, Outcome]  # for each camera that had it, by its host and port
    skipped: int  # the moments since the one before, which were left out to keep up


def follow(
    cameras: Iterable[str] | Mapping[str, str],
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    device: Device = None,
    link: LinkOptions | None = None,
    on_fault: Callable[[str], None] = notice,
    **more: Any,
) -> Iterator[Moment]:
    """Decode each new moment of live cameras together, as `decode_rig` does. Streams of one name belong together.

    Args:
        cameras: The address of each of 2 to 16 cameras, such as ws://127.0.0.1:8765; or those by their names.
        references: Further views, which serve all moments.
        prior: As for `decode`.
        device: As for `decode`.
        link: As for `decode`. Its timeout is also how long a camera that lacks a moment is waited for.
        on_fault: Called with one line when a camera goes down. The others go on, and it joins again when it is back.
        **more: Further options that the codec declares.

    Returns:
        An endless iterator of moments, each with its `name`, its `results` by camera, and the number `skipped`.

    Raises:
        DmvcError: If a camera refuses, their names never meet, or none has answered for the timeout.

    Example:
        >>> import dmvc_torch
        >>> with dmvc_torch.serve(keep=4) as left, dmvc_torch.serve(keep=4) as right:
        ...     for camera, picture in ((left, "left.png"), (right, "right.png")):
        ...         address = camera.add("0001", dmvc_torch.encode(picture, "pyramid"))
        ...     moment = next(dmvc_torch.follow([left.url, right.url]))
        >>> moment.name, len(moment.results)
        ('0001', 2)
    """
    if not isinstance(cameras, Mapping | str):
        cameras = name_cameras([each.rstrip("/") + "/" if is_url(each) else each for each in cameras])
    named: dict[str, Any] = name_cameras(cameras)
    if odd := [each for each in named.values() if not is_url(each)]:
        raise DmvcError(f"only a camera's address can be followed, such as ws://127.0.0.1:8765, not {str(odd[0])[:80]}")
    if len(named) < 2:
        raise DmvcError(wrong_count(len(named)))
    options, link = more | {"prior": prior}, link or LinkOptions()
    listers = {name: Lister(url, link) for name, url in named.items()}

    def identify(camera: str, name: str) -> str | None:
        with suppress(DmvcError), open_source(address_of(named[camera], name), link) as source:
            return identity(source)
        return None

    def moments() -> Iterator[Moment]:
        pairing = Moments(link.timeout, identify)
        for listings in _listings(listers, named, link.timeout, on_fault):
            if (choice := pairing.choose(listings, time.monotonic())) is None:
                time.sleep(_POLL_SECONDS)
                continue
            streams = {name: address_of(named[name], each) for name, each in choice.streams.items()}
            found = decode_cameras(streams, references, device, link, None, options, least=1)
            for camera, result in found.items():
                if not isinstance(result, DmvcError):
                    pairing.remember(camera, choice.streams[camera], identity(Source(result.received)))
            yield Moment(choice.name, found, choice.skipped)

    return moments()


def _listings(
    listers: Mapping[str, Lister], urls: Mapping[str, str], patience: float, on_fault: Callable[[str], None]
) -> Iterator[dict[str, Listing]]:
    """Yield again and again what the cameras hold. One that is down is asked in the background, and delays no other."""
    down: set[str] = set()
    asked: dict[str, Future[Listing]] = {}
    silent_since = time.monotonic() - patience  # so that cameras which are all absent at the start fail at once
    with ExitStack() as stack:
        for lister in listers.values():
            stack.callback(lister.close)
        stack.callback((threads := ThreadPoolExecutor(len(listers))).shutdown, wait=False)
        while True:
            asked = {name: asked.get(name) or threads.submit(lister.listing) for name, lister in listers.items()}
            wait([each for name, each in asked.items() if name not in down])
            found, faults = {}, []
            for name in [name for name, each in asked.items() if each.done()]:
                try:
                    found[name] = asked.pop(name).result()
                except OSError as error:
                    cause = error.strerror or str(error) or "it does not answer"
                    faults += [f"the camera at {urls[name]} is down: {cause}"] * (name not in down)
                    down.add(name)
            down -= set(found)
            if not found and time.monotonic() - silent_since >= patience:
                raise DmvcError(f"no camera answers; {faults[0] if faults else f'they have not for {patience:g} s'}")
            for fault in faults:
                on_fault(fault)
            yield found
            silent_since = time.monotonic() if found else silent_since

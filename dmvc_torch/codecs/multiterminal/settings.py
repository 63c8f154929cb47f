"""A received stream keeps its rig, so that it decodes again with no calibration file."""

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.media.calibration.rectification import RigSource, as_rig
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.streams.clip_container import ClipHeader

_UNIT, _LARGEST = 2**24, 2**14


def as_settings(rig: Rig) -> tuple[int, ...]:
    """Round a rig to a receipt's numbers: none, the offset, or that and both homographies."""
    values = (
        [] if rig == Rig() else [rig.offset] if rig == Rig(offset=rig.offset) else [rig.offset, *rig.left, *rig.right]
    )
    return tuple(round(_UNIT * each) for each in values)


def rig_for(header: ClipHeader, calibration: RigSource | None) -> Rig:
    """Take the rig from the calibration or the receipt, rounded as a stream stores it."""
    given = as_settings(as_rig(calibration, (header.frame.width, header.frame.height)))
    settings = given if header.receipt is None else header.receipt.settings
    if calibration is not None and given != settings:
        raise DmvcError("the calibration is not the one that the stream was received with; it needs none now")
    values = tuple(each / _UNIT for each in settings)
    if len(values) not in (0, 1, 19):
        raise damaged("its settings are not those of a rig")
    if any(abs(each) >= _LARGEST for each in values):
        raise DmvcError("the rig's cameras share too little of their views")
    return Rig(values[1:10], values[10:], values[0]) if values[1:] else Rig(offset=sum(values))

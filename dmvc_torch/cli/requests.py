"""The request that `dmvc decode` writes when a budget falls short."""

from typing import TYPE_CHECKING

from dmvc_torch.cli.tasks import DecodeTask, Summary
from dmvc_torch.errors import DmvcError, ShortfallError
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    EXCHANGED,
    STREAM,
    require_writable,
)
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.container import starts_with
from dmvc_torch.streams.replies import PREAMBLE

if TYPE_CHECKING:
    from dmvc_torch.codecs.results import ClipResult, DecodeResult


def requested(task: DecodeTask, error: DmvcError) -> DmvcError:
    """Write the request of a budget that fell short, and say so in its error. Other errors stay as they are."""
    if not isinstance(error, ShortfallError):
        return error
    try:
        with Staging() as staging:
            return DmvcError(f"{error}; {_write_request(task, error.request, staging)}")
    except DmvcError as second:
        return DmvcError(f"{error}; and for its request: {second}")


def forget_request(task: DecodeTask) -> None:
    """Remove the request of an earlier run, now that the output is whole."""
    if starts_with(task.usual_request, PREAMBLE):
        task.usual_request.unlink()


def with_request(task: DecodeTask, result: "DecodeResult | ClipResult", summary: Summary, staging: Staging) -> Summary:
    if result.request is None:
        return summary
    advice, figures = (
        _write_request(task, result.request, staging),
        {"request": str(task.request or task.usual_request)},
    )
    return Summary(summary.figures | figures, summary.line, f"{summary.shortfall}; {advice}")


def _write_request(task: DecodeTask, request: bytes, staging: Staging) -> str:
    path = task.request or task.usual_request
    require_writable([(path, STREAM if task.request else EXCHANGED)], files_of(task.stream))
    staging.write({path: request})
    return f"wrote {path}, which the camera answers with dmvc reply"

"""dmvc reply"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.api.replies import gaps_of, records_of
from dmvc_torch.cli.arguments import JsonFlag
from dmvc_torch.cli.terminal import report
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.manifest import SUFFIX, files_in
from dmvc_torch.media.outputs import EXCHANGED, STREAM, folders_for, require_writable
from dmvc_torch.media.staging import write_files
from dmvc_torch.streams.replies import REPLY_SUFFIX, REQUEST_SUFFIX


def reply(
    file: Annotated[Path, Argument(help="The camera's file, or a folder in which to find it.")],
    request: Annotated[Path, Argument(help="What dmvc decode wrote, or a folder of such files.")],
    output: Annotated[Path, Option("--output", "-o", help="The reply to write, or a folder for them.")],
    as_json: JsonFlag = False,
) -> None:
    """Be the camera: answer the request of a decoder whose budget fell short. One reply always completes it.

    Example: dmvc reply kept.dmvc decoded.png.request -o answer.reply
    Then:    dmvc decode sent.dmvc --reply answer.reply --ref left.png -o decoded.png
    """
    if not (requests := files_in([request], REQUEST_SUFFIX)):
        raise DmvcError(f"{request} holds no {REQUEST_SUFFIX} files")
    replies = (
        _found_in(file, requests) if file.is_dir() or request.is_dir() else {request: dmvc_torch.reply(file, request)}
    )
    if not replies:
        raise DmvcError(f"{file} holds no picture that {request} is about")
    many = request.is_dir()
    files = {
        output / each.relative_to(request).with_suffix(REPLY_SUFFIX) if many else output: data
        for each, data in replies.items()
    }
    with folders_for(files if many else ()):
        require_writable(
            [(path, EXCHANGED if many else STREAM) for path in files], [*requests, *files_in([file], SUFFIX)]
        )
        write_files(files)
    others, size = [str(each) for each in requests if each not in replies], sum(map(len, files.values()))
    figures = {"output": str(output), "replies": len(files), "bytes": size, "unanswered": others}
    line = (
        f"{output}: {len(files)} reply(s) of {size} bytes"
        + f"; {len(others)} request(s) are about other pictures" * bool(others)
    )
    report(figures, line, as_json)


def _found_in(folder: Path, requests: list[Path]) -> dict[Path, bytes]:
    """Answer each request from the file that it is about. Other cameras' requests may lie among them."""
    wanted, found = {each: gaps_of(each, "request") for each in requests}, dict[Path, bytes]()
    for path in files_in([folder], SUFFIX):
        try:
            records = records_of(path)
        except DmvcError as error:
            notice(f"{error}; it was left out")
            continue
        found |= {
            each: records.reply(gaps) for each, gaps in wanted.items() if records.form == "buffer" and records.has(gaps)
        }
        if len(found) == len(wanted):
            break
    return found

"""`dmvc decode --together`: the cameras of one moment, with `--follow` of each new one, or their clips."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import typer

import dmvc_torch
from dmvc_torch.api import digests
from dmvc_torch.api.batch_tasks import codec_of, side_by_side
from dmvc_torch.api.batches import BatchScheduler
from dmvc_torch.api.origins import identity
from dmvc_torch.api.rig_outputs import CameraFiles, FinishedError, RigOutputs
from dmvc_torch.api.rigs import decode_cameras, name_cameras
from dmvc_torch.api.sources import Source, require_address
from dmvc_torch.cli.decoding import summarise, write_picture
from dmvc_torch.cli.processes import gathered, own_device, place
from dmvc_torch.cli.requests import forget_request, requested, with_request
from dmvc_torch.cli.tasks import DecodeTask, Flags
from dmvc_torch.cli.terminal import Show, print_error, progress_bar, report
from dmvc_torch.codecs.results import ClipResult, Outcome
from dmvc_torch.errors import DmvcError, refuse, with_name
from dmvc_torch.media.files import is_hidden
from dmvc_torch.media.manifest import Entry, entries_among
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    folders_for,
    portable_name,
    require_writable,
)
from dmvc_torch.media.picture_output import output_format

_MOST_NAMES = 10_000


def decode_together(
    streams: Sequence[str], folders: DecodeTask, extension: str | None, flags: Flags, as_json: bool, memory: str | None
) -> None:
    """folders: its outputs are folders, which get a file for each camera."""
    entries = entries_among(streams)
    if any(each != Entry(each.stream, folder=each.folder) for each in entries):
        raise DmvcError("with --together, a manifest lists only streams; give references with --ref")
    _require_folders(folders, extension)
    moments = defaultdict[Path, list[str]](list)
    for each in entries:
        moments[each.folder].append(each.stream)
    if [*moments] != [Path()]:
        return _decode_moments(moments, folders, extension, flags, as_json, memory)
    refuse("one moment", memory=memory)
    with progress_bar("decoding") as show:
        figures = _decode_moment(moments[Path()], folders, Path(), extension, flags, show)
    _report(figures, f"{folders.output}: {_line(figures)}", as_json)
    _exit_for(figures)


def _decode_moments(
    moments: Mapping[Path, list[str]],
    folders: DecodeTask,
    extension: str | None,
    flags: Flags,
    as_json: bool,
    memory: str | None,
) -> None:
    """Decode each subfolder as a rig, as a batch does its streams: past failures, and skipping what is finished."""
    (rank, processes), flags = place(), replace(flags, device=own_device(flags.device))
    made_from = digests.digest(
        flags.digest(), digests.of_inputs(*map(flags.describe, folders.references)), folders.poses
    )
    todo = [*moments.items()][rank::processes]
    scheduler, ended = BatchScheduler(flags.options, flags.device, memory, flags.link), dict[int, Any]()

    def decode(name: Path, streams: list[str]) -> dict[str, Any]:
        inputs, prior = digests.digest(made_from, [*map(Path, streams)]), scheduler.prior_for(codec_of(streams[0]))
        try:
            return _decode_moment(streams, folders, name, extension, flags.with_prior(prior), None, inputs)
        except FinishedError:
            return {"skipped": streams}

    with progress_bar("decoding", hidden=rank > 0) as show, folders_for(each / "moment" for each in folders.outputs):
        show(0, len(todo), "")
        for number, figures in side_by_side(((each[1], partial(decode, *each)) for each in todo), scheduler.memory):
            if isinstance(figures, DmvcError):
                folder = str(Path(todo[number][1][0]).parent)
                figures = {"failed": [{"stream": folder, "error": str(with_name(folder, figures))}]}
            for each in figures.get("failed", ()):
                print_error(each["error"])
            ended[number] = figures
            show(len(ended), len(todo), str(todo[number][0]))
    own = {
        name: [each for n in sorted(ended) for each in ended[n].get(name, ())]
        for name in ("decoded", "skipped", "failed")
    }
    with gathered(own) as shares:
        total = {name: [each for share in shares for each in share[name]] for name in own}
        size, counts = sum(each["received_bytes"] for each in total["decoded"]), [*map(len, total.values())]
        line = "{} decoded from {size} bytes, {} already finished, {} failed".format(*counts, size=size)
        if rank == 0:
            report(
                total | {"moments": len(moments), "received_bytes": size},
                f"{folders.output}: {len(moments)} moment(s): {line}",
                as_json,
            )
    _exit_for(total)


def _exit_for(figures: Mapping[str, Any]) -> None:
    if figures["failed"] or any(each.get("lost") or each.get("unverified") for each in figures["decoded"]):
        raise typer.Exit(1 if figures["failed"] else 3)


def _decode_moment(
    streams: Sequence[str],
    folders: DecodeTask,
    name: Path,
    extension: str | None,
    flags: Flags,
    show: Show | None,
    made_from: str = "",
) -> dict[str, Any]:
    """made_from: as in `RigOutputs`, for one of many moments. Such a one may have a single camera."""
    named = name_cameras(streams)
    require_address(named.values(), flags.link)
    references, options = list(map(flags.describe, folders.references)), flags.options | {"pose": folders.poses}
    inputs, cameras = files_of(*streams, *folders.references, *flags.inputs), dict(named)
    for camera, stream in named.items():
        with suppress(DmvcError):  # which its decode will name
            cameras[camera] = flags.replies.added_to(stream) or stream
    if not made_from:
        flags.replies.require_used("these streams")
    with RigOutputs(_below(folders, name), extension, flags.overwrite, inputs, made_from=made_from) as outputs:
        outcomes = decode_cameras(
            cameras, references, flags.device, flags.link, show, options, outputs, 1 if made_from else 2
        )
        return _write({camera: str(each) for camera, each in named.items()}, outcomes, outputs, flags)


def follow_cameras(
    cameras: Sequence[str], folders: DecodeTask, extension: str | None, flags: Flags, as_json: bool, most: int | None
) -> None:
    """Write each moment to a folder of its name, until so many are decoded or skipped, or until Ctrl-C."""
    output_format(Path(f"pictures.{extension or 'png'}"))
    _require_folders(folders, extension)
    references, inputs = list(map(flags.describe, folders.references)), files_of(*folders.references, *flags.inputs)
    options: dict[str, Any] = flags.options | {"pose": folders.poses, "device": flags.device, "link": flags.link}
    moments, decoded, skipped = dmvc_torch.follow(cameras, references, on_fault=print_error, **options), 0, 0
    uses = Counter[str]()  # of each name

    def free_folder(stem: str, identities: Mapping[str, str]) -> tuple[str, RigOutputs]:
        """Take the first of STEM, STEM-2 and so on that this run has not used and may write to."""
        if len(uses) > _MOST_NAMES:  # the folders themselves tell which names are taken, only more slowly
            uses.clear()
        while True:
            uses[stem] += 1
            name = stem if uses[stem] == 1 else f"{stem}-{uses[stem]}"
            outputs = RigOutputs(_below(folders, name), extension, True, inputs)
            if flags.overwrite or (outputs.is_free(identities) and _holds_only(folders.output / name, outputs)):
                return name, outputs

    with suppress(KeyboardInterrupt):
        for moment in moments:
            results = {name: each for name, each in moment.results.items() if not isinstance(each, DmvcError)}
            identities = {name: identity(Source(each.received)) for name, each in results.items()}
            name, outputs = free_folder(portable_name(moment.name), identities)
            with outputs:
                outputs.plan(results, identities, {})
                figures = {"moment": moment.name, "skipped": moment.skipped}
                figures |= _write({each: each for each in moment.results}, moment.results, outputs, flags)
            behind = f"; {moment.skipped} skipped to keep up" * bool(moment.skipped)
            _report(figures, f"{folders.output / name}: {_line(figures)}{behind}", as_json)
            decoded, skipped = decoded + 1, skipped + moment.skipped
            if most is not None and decoded + skipped >= most:
                break
    line = f"{folders.output}: {decoded} moment(s) decoded, {skipped} skipped to keep up"
    report({"moments": decoded, "skipped": skipped}, line, as_json)


def _holds_only(folder: Path, outputs: RigOutputs) -> bool:
    """Tell whether a folder has no pictures of other cameras, which would pass for those of this moment."""
    own = {path for files in outputs.files.values() for path in files}
    return not folder.exists() or (
        folder.is_dir() and all(each in own or is_hidden(each, folder) for each in folder.iterdir())
    )


def _below(folders: DecodeTask, name: str | Path) -> CameraFiles:
    return CameraFiles(*(each and each / name for each in folders.files))


def _require_folders(folders: DecodeTask, extension: str | None) -> None:
    """Check all that can be checked without making a folder."""
    if folders.disparity == folders.output and extension in (None, "png"):
        raise DmvcError("--save-disparity needs another folder than the pictures'")
    if folders.standalone and folders.standalone == folders.received:
        raise DmvcError("--save-standalone needs another folder than --save-received")
    for folder in folders.outputs:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir():
            raise DmvcError(f"cannot write into {folder}: {nearest} is no folder")
        require_writable([nearest / ".dmvc-probe"])


def _write(
    streams: Mapping[str, str], outcomes: Mapping[str, Outcome | ClipResult], outputs: RigOutputs, flags: Flags
) -> dict[str, Any]:
    decoded, failed = list[dict[str, Any]](), {}
    outputs.leave_incomplete(outcomes)
    for name, outcome in outcomes.items():
        if (files := outputs.files.get(name)) is not None and files.output is not None:
            task = DecodeTask(streams[name], (), None, files.output, *files[1:])
        if isinstance(outcome, DmvcError):
            failed[name] = outcome if files is None else requested(task, outcome)
            continue
        if isinstance(outcome, ClipResult):
            summary = with_request(task, outcome, summarise(task.output, outcome, flags), outputs.staging)
        else:
            task = task if len(outcome.share) else replace(task, disparity=None)
            summary = write_picture(task, flags, outcome, outputs.staging)
        if summary.shortfall is None:
            outputs.callback(forget_request, task)
        else:
            print_error(summary.shortfall)
        decoded.append({"stream": streams[name], **summary.figures})
    outputs.conclude(failed)
    totals = {key: sum(each.get(key, 0) for each in decoded) for key in ("received_bytes", "round_trips")}
    errors = [{"stream": streams[name], "error": str(error)} for name, error in failed.items()]
    return {"decoded": decoded, "failed": errors, **totals}


def _report(figures: Mapping[str, Any], line: str, as_json: bool) -> None:
    for each in figures["failed"]:
        print_error(each["error"])
    report(figures, line, as_json)


def _line(figures: Mapping[str, Any]) -> str:
    each = " + ".join(str(own["received_bytes"]) for own in figures["decoded"]) or "0"
    verb = "received" if any(own["requests"] for own in figures["decoded"]) else "read"
    parts = [f"{len(figures['decoded'])} camera(s) from {each} bytes {verb}"]
    parts += [f"{figures['round_trips']} round trips"] * bool(figures["round_trips"])
    return ", ".join(parts + [f"{len(figures['failed'])} failed"] * bool(figures["failed"]))

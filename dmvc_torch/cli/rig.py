"""`dmvc decode --together`: the cameras of one moment, with `--follow` of each new one, or their clips."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

import dmvc_torch
from dmvc_torch.api.rig_clips import ClipFiles
from dmvc_torch.api.rigs import decode_cameras, name_cameras
from dmvc_torch.api.sources import require_address
from dmvc_torch.cli.arguments import entries_among
from dmvc_torch.cli.decoding import DecodeTask, Flags, summarise, write_picture
from dmvc_torch.cli.terminal import print_error, progress_bar, report
from dmvc_torch.codecs.results import ClipResult, Outcome
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.files import explained, require_writable
from dmvc_torch.media.manifest import Entry
from dmvc_torch.media.names import files_of
from dmvc_torch.media.picture_output import output_format


def decode_together(
    streams: Sequence[str], folders: DecodeTask, extension: str | None, flags: Flags, as_json: bool
) -> None:
    """folders: its outputs are folders, which get a file for each camera."""
    entries = entries_among(streams)
    if any(each != Entry(each.stream) for each in entries):
        raise DmvcError("with --together, a manifest lists only streams; give references with --ref")
    cameras = name_cameras([each.stream for each in entries])
    require_address(cameras.values(), flags.link)
    tasks = {name: _task(folders, "", name, str(each), extension or "png") for name, each in cameras.items()}

    def files(clips: bool) -> ClipFiles:
        if clips:
            refuse("a clip", save_disparity=folders.disparity)
            tasks.update(
                {name: _task(folders, "", name, each.stream, extension or "y4m") for name, each in tasks.items()}
            )
        else:
            _require_outputs(folders, extension or "png", [*tasks.values()], flags)
        return {name: (each.output, each.received) for name, each in tasks.items()}

    references, options = list(map(flags.describe, folders.references)), flags.options | {"pose": folders.poses}
    with progress_bar("decoding") as show:
        outcomes = decode_cameras(cameras, references, flags.device, flags.link, show, options, True, files)
    figures = _write(tasks, dict(zip(cameras, outcomes, strict=True)), flags)
    report(figures, f"{folders.output}: {_line(figures)}", as_json)
    if figures["failed"]:
        raise typer.Exit(1)


def follow_cameras(
    cameras: Sequence[str], folders: DecodeTask, extension: str, flags: Flags, as_json: bool, most: int | None
) -> None:
    """Write each moment to a folder of its name, until so many are decoded or skipped, or until Ctrl-C."""
    _require_outputs(folders, extension, [], flags)
    moments, decoded, skipped = dmvc_torch.follow(cameras, on_fault=print_error, **_options(folders, flags)), 0, 0
    with suppress(KeyboardInterrupt):
        for moment in moments:
            tasks = {name: _task(folders, moment.name, name, name, extension) for name in moment.results}
            figures = {"moment": moment.name, "skipped": moment.skipped} | _write(tasks, moment.results, flags)
            behind = f"; {moment.skipped} skipped to keep up" * bool(moment.skipped)
            report(figures, f"{folders.output / moment.name}: {_line(figures)}{behind}", as_json)
            decoded, skipped = decoded + 1, skipped + moment.skipped
            if most is not None and decoded + skipped >= most:
                break
    line = f"{folders.output}: {decoded} moment(s) decoded, {skipped} skipped to keep up"
    report({"moments": decoded, "skipped": skipped}, line, as_json)


def _options(folders: DecodeTask, flags: Flags) -> dict[str, Any]:
    references = list(map(flags.describe, folders.references))
    return flags.options | {"references": references, "pose": folders.poses, "device": flags.device, "link": flags.link}


def _task(folders: DecodeTask, moment: str, name: str, stream: str, extension: str) -> DecodeTask:
    received, disparity = (
        folder and folder / moment / f"{name}.{suffix}"
        for folder, suffix in ((folders.received, "dmvc"), (folders.disparity, "png"))
    )
    output = folders.output / moment / f"{name}.{extension}"
    return replace(folders, stream=stream, output=output, received=received, disparity=disparity)


def _require_outputs(folders: DecodeTask, extension: str, tasks: Sequence[DecodeTask], flags: Flags) -> None:
    """Check all that can be checked without making a folder."""
    output_format(Path(f"pictures.{extension}"))
    if folders.disparity == folders.output and extension == "png":
        raise DmvcError("--save-disparity needs another folder than the pictures'")
    for folder in folders.outputs:
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        if not nearest.is_dir():
            raise DmvcError(f"cannot write into {folder}: {nearest} is no folder")
        require_writable([nearest / ".dmvc-probe"])
    inputs = files_of(*(each.stream for each in tasks), *folders.references, *flags.inputs)
    require_writable([path for task in tasks for path in task.outputs if path.parent.is_dir()], inputs)


def _write(
    tasks: Mapping[str, DecodeTask], outcomes: Mapping[str, Outcome | ClipResult], flags: Flags
) -> dict[str, Any]:
    decoded, failed = [], []
    for name, outcome in outcomes.items():
        if isinstance(outcome, DmvcError):
            print_error(str(outcome))
            failed.append({"stream": tasks[name].stream, "error": str(outcome)})
            continue
        if isinstance(outcome, ClipResult):
            decoded.append({"stream": tasks[name].stream, **summarise(tasks[name].output, outcome, flags).figures})
            continue
        task = tasks[name] if len(outcome.share) else replace(tasks[name], disparity=None)
        for path in task.outputs:
            with explained("make the folder", path.parent):
                path.parent.mkdir(parents=True, exist_ok=True)
        decoded.append({"stream": task.stream, **write_picture(task, flags, outcome).figures})
    totals = {key: sum(each[key] for each in decoded if key in each) for key in ("received_bytes", "round_trips")}  # type: ignore[misc]
    return {"decoded": decoded, "failed": failed, **totals}


def _line(figures: Mapping[str, Any]) -> str:
    each = " + ".join(str(own["received_bytes"]) for own in figures["decoded"]) or "0"
    parts = [f"{len(figures['decoded'])} camera(s) from {each} bytes received"]
    parts += [f"{figures['round_trips']} round trips"] * bool(figures["round_trips"])
    return ", ".join(parts + [f"{len(figures['failed'])} failed"] * bool(figures["failed"]))

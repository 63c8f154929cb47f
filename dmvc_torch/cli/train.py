"""dmvc train"""

import io
import sys
from collections import Counter
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import BitsOption, DeviceOption, JsonFlag
from dmvc_torch.cli.inputs import described
from dmvc_torch.cli.modules import OwnModule
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.codecs.table import DEFAULT_PRIOR
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.learning.datasets.stream_folders import holds_recordings
from dmvc_torch.learning.settings import RATE_FROM_RANDOM, DictionaryTraining, Training
from dmvc_torch.media.calibration.pose_tables import parse_pose
from dmvc_torch.media.datasets import describe_scenes, find_pictures, find_scenes
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import CHECKPOINT, PLOT, TABLE, Kind, require_writable
from dmvc_torch.media.staging import write_files

app = typer.Typer(
    help="Train a model on your own pictures.",
    epilog="Example: dmvc train prior scenes/ -o mine.pt",
)


_RANDOM = "random"
_Output = Annotated[Path, Option("--output", "-o", help="The checkpoint to write.")]
_ResumeFlag = Annotated[bool, Option("--resume", help="Go on from OUTPUT.state.")]


@app.command()
def prior(
    context: typer.Context,
    data: Annotated[list[Path], Argument(help="A dataset of stereo pairs, a folder of scenes, or .dmvc files.")],
    output: _Output,
    codec: Annotated[str | None, Option(metavar="NAME", help="Only pyramid has priors to train.")] = None,
    own: Annotated[str | None, Option("--prior", metavar="FILE.py:CLASS", help="A module of your own.")] = None,
    weights: Annotated[str | None, Option(metavar="FILE", help="Its weights to start from.")] = None,
    part: Annotated[str | None, Option(help="Train only the matcher, motion, prior or restorer.")] = None,
    distortion: Annotated[str, Option(help="mse or ms-ssim.")] = Training.distortion,
    cached: Annotated[bool, Option("--cached", help="For long runs: on varied scenes, each matched once.")] = False,
    steps: Annotated[int | None, Option(min=1, help="Default: 2000, and 500 on .dmvc files.")] = None,
    batch_size: Annotated[int, Option(min=1, help="Per device, in units of 96x96 pixels.")] = Training.batch_size,
    learning_rate: Annotated[
        float | None, Option(help="Default: 0.0004; 0.002 for random or your own weights.")
    ] = None,
    seed: int = Training.seed,
    start: Annotated[
        str | None, Option(metavar="PRIOR", help=f"A checkpoint, a name or {_RANDOM}. Default: {DEFAULT_PRIOR}.")
    ] = None,
    textures: Annotated[Path | None, Option(help="A folder of single pictures, for the rendered scenes.")] = None,
    motion: Annotated[
        bool, Option("--motion", help="For clips: on DATA's video files, and on clips rendered from its scenes.")
    ] = False,
    validate_every: Annotated[int, Option(min=1, help="Steps; the state is saved as often.")] = Training.validate_every,
    resume: _ResumeFlag = False,
    bits: BitsOption = None,
    device: DeviceOption = Training.device,
    devices: Annotated[int, Option(min=1, help="Processes, or GPUs, joined by DDP.")] = Training.devices,
    bfloat16: Annotated[bool, Option("--bfloat16", help="Mixed precision, for processors that have it.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Train the prior of pyramid. OUTPUT.csv and OUTPUT.png have its losses.

    Example: dmvc train prior scenes/ -o mine.pt --steps 1000
    """
    if (module := OwnModule.named(own)) is None and (own, weights) != (None, None):
        raise DmvcError("--prior and --weights are for a class, as in --prior mine.py:Mine; a checkpoint is --start")
    refuse("--prior, which starts from --weights", start=module and start)
    state, *curves = _beside(output)
    streams = holds_recordings(data)
    scenes = [] if streams else find_scenes(*data, clips=motion)
    _require_outputs(output, files_of(*data, textures, module and module.source))
    pictures = [str(path) for path in find_pictures(textures)] if textures else []
    if textures and not pictures:
        raise DmvcError(f"{textures} is no folder with pictures")
    training = _settings(Training, context, textures=pictures, state=state, curves=output)
    if start == _RANDOM and learning_rate is None:
        training = replace(training, learning_rate=RATE_FROM_RANDOM)
    total = training.steps_on(streams)

    import torch

    from dmvc_torch.learning.fit_prior import train_on_streams
    from dmvc_torch.learning.progress import Validation
    from dmvc_torch.learning.trainer import process_rank

    torch.manual_seed(seed)
    if module is not None:
        model = module.build(weights)
    elif start == _RANDOM:
        model = dmvc_torch.PyramidPrior(pretrained=False)
    else:
        model = dmvc_torch.load_prior(start or DEFAULT_PRIOR)
    shown: list[Validation] = []
    announcement = [f"found {describe_scenes(scenes)}"] * (not streams)
    with progress_bar("training") as show:

        def on_step(done: int, validations: list[Validation]) -> None:
            show(done, total, f"step {done}")
            while announcement:  # once training runs, so that a refusal stays one line
                print(announcement.pop(), file=sys.stderr)
            for each in validations[len(shown) :]:
                shown.append(each)
                print(f"step {each.step}: {_losses(each)}", file=sys.stderr)

        views = [[described(each, bits) for each in scene.views] for scene in scenes]
        if streams:
            validations = train_on_streams(model, data, training, on_step)
        else:
            validations = dmvc_torch.train_prior(model, views, training, on_step)
    if process_rank():  # under torchrun, the first process writes
        return
    dmvc_torch.save_prior(model, output)
    last = validations[-1]
    figures: dict[str, object] = {
        "output": str(output),
        "log": str(curves[0]),
        "picture": str(curves[1]),
        "steps": total,
    }
    figures |= {"rate": last.rate, "distortion": last.distortion}
    if (before := validations[0].bytes) and (after := last.bytes):
        figures |= {"bytes_before": before, "bytes_after": after, "kept_start": after >= before}
        line = f"streams; the held-out ones need {after} bytes, and {before} before ({after / before - 1:+.1%})"
        line += ", so it holds the start" * (after >= before)
    else:
        figures |= {
            "scenes": len(scenes),
            "layouts": dict(Counter(each.layout for each in scenes)),
            "example": scenes[0].views,
        }
        line = f"{len(scenes)} scene(s); validation losses: {_losses(last)}"
    report(figures, f"{output}: {total} steps on {line}", as_json)


@app.command()
def dictionary(
    context: typer.Context,
    data: Annotated[Path, Argument(help="A folder of panoramas: a walk, pairs or single ones, with poses or none.")],
    output: _Output,
    steps: Annotated[int, Option(min=1)] = DictionaryTraining.steps,
    objective: Annotated[
        str,
        Option(help="bytes learns shapes and usage counts; energy is the paper's, and learns scales."),
    ] = DictionaryTraining.objective,
    generator: Annotated[
        str | None, Option(metavar="FILE.py:CLASS", help="A generating function of your own, as a module.")
    ] = None,
    fixed: Annotated[bool, Option("--fixed", help="Keep the atoms, and learn only their usage counts.")] = False,
    rho: Annotated[float, Option(help="The weight of the two stereo terms.")] = DictionaryTraining.rho,
    anchor: Annotated[
        float, Option(help="The weight of a prior that keeps the scales spread out. The paper has none.")
    ] = DictionaryTraining.anchor,
    pose: Annotated[
        str | None, Option(metavar="X,Y,Z[,YAW,PITCH,ROLL]", help="For pairs: the second camera, seen from the first.")
    ] = None,
    poses: Annotated[
        Path | None, Option(help="A pose table, a reconstruction or a trajectory. Default: that in DATA.")
    ] = None,
    mask: Annotated[str | None, Option(metavar="FILE", help="A panorama that is white where the cameras see.")] = None,
    scales: Annotated[int | None, Option(min=1, help="Scale pairs in each dictionary. Default: as --start.")] = None,
    start: Annotated[
        str | None, Option(metavar="DICTIONARY", help="A checkpoint or a name. Default: sphere-2; random for energy.")
    ] = None,
    gaussians: Annotated[bool, Option(help="Keep fixed Gaussians beside the edges.")] = DictionaryTraining.gaussians,
    resolution: Annotated[int, Option(metavar="ROWS", help="Of the training's grid.")] = DictionaryTraining.resolution,
    atoms: Annotated[int | None, Option(min=1, help="Per view. Default: ROWS^2 / 128; twice that for energy.")] = None,
    batch_size: Annotated[int, Option(min=1, help="Pairs of pictures per device.")] = DictionaryTraining.batch_size,
    learning_rate: float = DictionaryTraining.learning_rate,
    seed: int = DictionaryTraining.seed,
    validate_every: Annotated[int, Option(min=1, help="Steps.")] = DictionaryTraining.validate_every,
    scored: Annotated[int | None, Option(min=0, help="Held-out cases to code at the end. Default: up to 8.")] = None,
    resume: _ResumeFlag = False,
    device: DeviceOption = DictionaryTraining.device,
    devices: Annotated[int, Option(min=1, help="Processes, or GPUs, joined by DDP.")] = DictionaryTraining.devices,
    as_json: JsonFlag = False,
) -> None:
    """Learn the dictionaries of the geometric codec. OUTPUT.png shows their atoms, and OUTPUT.csv the objective.

    Example: dmvc train dictionary panoramas/ -o mine.pt
    """
    if (own := OwnModule.named(generator, "--generator")) is None and generator is not None:
        raise DmvcError(f"--generator takes FILE.py:CLASS, not {generator}")
    _require_outputs(output, files_of(data, poses, mask, own and own.source))
    state, log, picture = _beside(output)
    numbers = None if pose is None else parse_pose(pose)
    training = _settings(DictionaryTraining, context, state=state, generator=own and own.build_seeded(seed))
    measure = "energy" if objective == "energy" else "cost"

    from dmvc_torch.codecs.geometric.dictionaries import dictionary_bytes
    from dmvc_torch.learning.trainer import process_rank

    panoramas = dmvc_torch.PanoramaDataModule(
        data, resolution, batch_size, pose=numbers, poses=poses, mask=mask, seed=seed
    )
    warning = panoramas.panoramas.collection.warning
    announcement = [f"found {panoramas}", *([f"warning: {warning}"] if warning else [])]
    with progress_bar("training") as show:

        def on_step(record: Any) -> None:
            while announcement:  # once training runs, so that a refusal stays one line
                print(announcement.pop(0), file=sys.stderr)
            show(record.step, steps, f"step {record.step}, {measure} {getattr(record, measure):.4f}")
            if record.validation:
                print(f"step {record.step}: validation {record}", file=sys.stderr)

        trained = dmvc_torch.train_dictionary(panoramas, training, on_step=on_step)
    if process_rank():  # under torchrun, the first process writes
        return
    stages = {"before": trained.before, "after": trained.after}
    views = ["view 1, ", "view 2, "] if objective == "energy" else [""]
    rows = {view + stage: pair[n] for n, view in enumerate(views) for stage, pair in stages.items()}
    dmvc_torch.viz.plot_atoms(rows).savefig(drawing := io.BytesIO(), format="png", dpi=110)
    table = [asdict(trained.history[0]), *(asdict(record).values() for record in trained.history)]
    lines = "".join(",".join(map(str, row)) + "\n" for row in table)
    write_files({output: dictionary_bytes(trained.after), picture: drawing.getvalue(), log: lines.encode()})
    first, *_, last = (getattr(record, measure) for record in trained.history if record.validation)
    figures = {"output": str(output), "picture": str(picture), "log": str(log), "pictures": trained.pictures}
    figures |= {"pairs": trained.pairs, "steps": steps, f"{measure}_before": first, measure: last}
    figures["scales"] = [each.scales.tolist() for each in trained.after]
    source = f"{trained.pairs} pair(s) of" if trained.pairs else "pairs rendered from"
    line = f"{steps} steps on {source} {trained.pictures} panorama(s)"
    line += f"; validation {measure} {first:.4f} to {last:.4f}"
    if trained.report is not None:
        figures["report"] = asdict(trained.report) | {"verdict": trained.report.verdict}
        line += f"\n{trained.report}" + "; the default objective, bytes, learns more" * (objective == "energy")
    report(figures | {"found": str(panoramas), "warning": warning}, f"{output}: {line}", as_json)


def _beside(output: Path) -> dict[Path, Kind]:
    """Name the state, the log and the plot that a training writes beside its output."""
    kinds = {".state": CHECKPOINT, ".csv": TABLE, ".png": PLOT}
    return {output.with_name(output.name + suffix): kind.unasked for suffix, kind in kinds.items()}


def _require_outputs(output: Path, inputs: list[Path]) -> None:
    require_writable([(output, CHECKPOINT)], inputs)
    require_writable(_beside(output).items(), inputs)


def _losses(validation: Any) -> str:
    losses = [f"{name} {loss:.4g}" for name in ("rate", "distortion") if (loss := getattr(validation, name))]
    return ", ".join(losses + [f"{validation.bytes} bytes held out"] * bool(validation.bytes))


def _settings(kind: Any, context: typer.Context, **others: object) -> Any:
    """Fill a dataclass of settings from the flags that have its fields' names."""
    return kind(**{each.name: context.params.get(each.name) for each in fields(kind)} | others)

"""dmvc train"""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import DeviceOption, JsonFlag
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.files import require_writable
from dmvc_torch.learning.scenes import find_pictures, find_scenes
from dmvc_torch.learning.settings import Training

app = typer.Typer(help="Train a model on your own pictures.", rich_markup_mode=None)


@app.command()
def prior(
    data: Annotated[list[Path], Argument(help="A folder of scenes, or one that holds left/ and right/.")],
    output: Annotated[Path, Option("--output", "-o", help="The checkpoint to write.")],
    steps: Annotated[int, Option(min=1)] = Training.steps,
    batch_size: Annotated[int, Option(min=1, help="Crops of 96x96 pixels.")] = Training.batch_size,
    learning_rate: float = Training.learning_rate,
    seed: int = Training.seed,
    start: Annotated[
        str | None, Option(metavar="PRIOR", help="Fine-tune this checkpoint, or stereo-1. Default: random weights.")
    ] = None,
    textures: Annotated[Path | None, Option(help="A folder of single pictures, for the rendered scenes.")] = None,
    validate_every: Annotated[int, Option(min=1, help="Steps; the state is saved as often.")] = Training.validate_every,
    resume: Annotated[bool, Option("--resume", help="Go on from OUTPUT.state.")] = False,
    device: DeviceOption = Training.device,
    bfloat16: Annotated[bool, Option("--bfloat16", help="Mixed precision, for processors that have it.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Train the prior of the progressive codec.

    Example: dmvc train prior scenes/ -o mine.pt --start stereo-1 --steps 1000
    """
    state = output.with_name(output.name + ".state")
    require_writable([output, state])
    scenes = find_scenes(*data)
    pictures = [str(path) for path in find_pictures(textures)] if textures else []
    if textures and not pictures:
        raise DmvcError(f"{textures} is no folder with pictures")
    training = Training(
        steps=steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
        seed=seed,
        device=device,
        bfloat16=bfloat16,
        validate_every=validate_every,
        textures=pictures,
        state=state,
        resume=resume,
    )

    import torch

    from dmvc_torch.learning.fit import Validation

    torch.manual_seed(seed)
    model = dmvc_torch.LearnedPrior() if start is None else dmvc_torch.load_prior(start)
    shown: list[Validation] = []
    with progress_bar("training") as show:

        def on_step(done: int, validations: list[Validation]) -> None:
            show(done, steps, f"step {done}")
            for each in validations[len(shown) :]:
                shown.append(each)
                print(f"step {each.step}: rate {each.rate:.4f}, distortion {each.distortion:.4f}", file=sys.stderr)

        last = dmvc_torch.train_prior(model, scenes, training, on_step)[-1]
    dmvc_torch.save_prior(model, output)
    figures = {
        "output": str(output),
        "scenes": len(scenes),
        "steps": steps,
        "rate": last.rate,
        "distortion": last.distortion,
    }
    losses = f"validation losses: rate {last.rate:.4f}, distortion {last.distortion:.4f}"
    report(figures, f"{output}: {steps} steps on {len(scenes)} scene(s); {losses}", as_json)

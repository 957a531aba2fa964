"""The command line. It parses arguments, and imports only what the chosen command needs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch_rcc.coding.settings import HIGHEST_EFFORT, METHODS
from torch_rcc.errors import RCCError
from torch_rcc.zoo.source import ModelFlags

_MODEL_HELP = "a checkpoint file, a shipped model, or a CompressAI zoo name and quality such as mbt2018-mean:3"
_HIGHEST_QUALITY = 12  # of any architecture; each model checks its own range


def _quality(text: str) -> float:
    try:
        if 1 <= (quality := float(text)) <= _HIGHEST_QUALITY:
            return int(quality) if quality.is_integer() else quality
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to {_HIGHEST_QUALITY}")


def _flags(args: argparse.Namespace) -> ModelFlags:
    if args.architecture or getattr(args, "distortion", None):
        sys.path.append(str(Path.cwd()))  # where a user's own module usually is; python -m looks there too
    return ModelFlags(getattr(args, "channel", None), args.architecture, args.options, getattr(args, "device", None))


def _demo(args: argparse.Namespace) -> bool:
    from torch_rcc.evaluation.demo import demo

    demo(args.output, args.quality, args.force)
    return True


def _compress(args: argparse.Namespace) -> bool:
    from torch_rcc.codec.batch import compress_files

    choices = {name: getattr(args, name) for name in ("quality", "method", "effort", "seed")}
    return compress_files(args.inputs, args.output, args.model, _flags(args), args.force, choices)


def _decompress(args: argparse.Namespace) -> bool:
    from torch_rcc.codec.batch import decompress_files

    return decompress_files(args.inputs, args.output, args.model, _flags(args), args.force)


def _info(args: argparse.Namespace) -> bool:
    from torch_rcc.codec.info import describe_files

    return describe_files(args.inputs)


def _train(args: argparse.Namespace) -> bool:
    from torch_rcc.training.recipe import Recipe

    recipe = Recipe.load(args.recipe)
    flags = _flags(args)
    changes = {"steps": args.steps, "architecture": flags.architecture, "options": flags.options}
    recipe = replace(recipe, **{name: value for name, value in changes.items() if value is not None})

    from torch_rcc.training.loop import train

    choices = {name: getattr(args, name) for name in ("resume", "force", "init", "distortion", "device")}
    path = train(args.photos, recipe, args.output, named=flags.architecture, **choices)
    if os.environ.get("RANK", "0") == "0":
        print(f"wrote {path}")
    return True


def _eval(args: argparse.Namespace) -> bool:
    from torch_rcc.evaluation.run import Evaluation, evaluate

    given = {name: value for name, value in vars(args).items() if name in Evaluation.__dataclass_fields__}
    return evaluate(Evaluation(**given, flags=replace(_flags(args), device=None)))


def _calibrate(args: argparse.Namespace) -> bool:
    from torch_rcc.calibration.command import calibrate_checkpoint

    choices = {name: value for name in ("metric", "steps") if (value := getattr(args, name)) is not None}
    calibrate_checkpoint(args.checkpoint, _flags(args), args.photos, args.output, args.force, choices)
    return True


def _add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="overwrite existing files")


def _add_architecture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--architecture", metavar="MODULE:CLASS", help="a model's class of your own, to be imported")
    parser.add_argument("--options", metavar="JSON", help="""its arguments, such as '{"N": 128}'""")


def _add_channel(parser: argparse.ArgumentParser) -> None:
    _add_architecture(parser)
    parser.add_argument(
        "--channel",
        choices=("gaussian", "uniform", "rounding"),
        help="for CompressAI's own checkpoints, which record none (default: gaussian)",
    )


def _add_coding(parser: argparse.ArgumentParser) -> None:
    efforts = range(1, HIGHEST_EFFORT + 1)
    parser.add_argument("--effort", type=int, choices=efforts, help="of trellis: higher is smaller and slower")
    parser.add_argument("--seed", type=int, default=0, help="of the shared randomness (default: 0)")


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="files or folders")
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help="a file for one input, or a folder")
    parser.add_argument("--model", help=f"{_MODEL_HELP} (default: the shipped model)")
    parser.add_argument("--device", help="for the networks (default: cpu)")
    _add_channel(parser)
    _add_force(parser)


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("photos", type=Path, help="a folder of photos")
    parser.add_argument("--recipe", required=True, type=Path, help="a recipe.toml, or its folder")
    parser.add_argument("-o", "--output", required=True, type=Path, help="the folder for checkpoints and logs")
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--init", metavar="MODEL", help=f"weights to start from: {_MODEL_HELP}")
    parser.add_argument("--resume", action="store_true", help="continue the run in the output folder, if there is one")
    parser.add_argument(
        "--distortion", metavar="MODULE:FUNCTION", help="of (x_hat, x), in place of the recipe's metric"
    )
    parser.add_argument("--device", help="(default: an accelerator if there is one)")
    _add_architecture(parser)
    _add_force(parser)


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", help="a checkpoint file, or a CompressAI zoo name such as mbt2018-mean:3")
    parser.add_argument("photos", type=Path, help="a folder of photos like those to be coded")
    parser.add_argument("-o", "--output", required=True, type=Path, help="the checkpoint to write, for --model")
    parser.add_argument("--metric", choices=("mse", "ms-ssim"), help="what to hold (default: mse, for PSNR)")
    parser.add_argument("--steps", type=int, help="of the fit; the time is about proportional (default: 150)")
    _add_architecture(parser)
    _add_force(parser)


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
    many = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("photos", type=Path, help="a folder of photos")
    parser.add_argument("-o", "--output", required=True, type=Path, help="the folder for the JSON files and the plot")
    for flag, name, options in (
        ("--model", "models", {"help": f"each {_MODEL_HELP} (default: the shipped model)"}),
        ("--method", "methods", {"choices": METHODS, "help": "one curve each (default: the model's own)"}),
        ("--quality", "qualities", {"type": _quality, "help": "(default: all)"}),
        (
            "--compare",
            "compare",
            {"type": Path, "metavar": "FILE.json", "help": "curves in CompressAI's schema"},
        ),
    ):
        parser.add_argument(flag, dest=name, **many, **options)  # type: ignore[arg-type]
    baselines = ["jpeg", "webp", "avif"]
    parser.add_argument("--baselines", nargs="*", choices=baselines, default=baselines, help="(default: all)")
    parser.add_argument("--jobs", type=int, default=1, help="processes to spread the images over (default: 1)")
    parser.add_argument("--device", default="cpu", help="for the networks (default: cpu)")
    _add_coding(parser)
    _add_channel(parser)
    _add_force(parser)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torch-rcc", description="Image compression by reverse channel coding.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        subparser.set_defaults(run=run)
        return subparser

    demo = command("demo", _demo, "code a sample photo and write a side-by-side picture")
    demo.add_argument("-o", "--output", type=Path, help="(default: torch-rcc-demo.png, numbered if that exists)")
    _add_force(demo)
    compress = command("compress", _compress, "write one .rcc file per image")
    _add_files(compress)
    compress.add_argument("--method", choices=METHODS, help="(default: the model's own)")
    _add_coding(compress)
    for subparser in (demo, compress):
        subparser.add_argument("-q", "--quality", type=_quality, help="1 to 8, where 8 is best (default: 4)")
    _add_files(command("decompress", _decompress, "turn .rcc files back into images"))
    command("info", _info, "describe .rcc files").add_argument("inputs", nargs="+", type=Path, metavar="FILE")
    _add_calibration(command("calibrate", _calibrate, "make a trained model write smaller files"))
    _add_training(command("train", _train, "train a codec on a folder of photos"))
    _add_evaluation(command("eval", _eval, "measure rate and distortion from real files"))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    warnings.filterwarnings("ignore", "`torch.jit.script`")  # from importing CompressAI; users cannot act on it
    try:
        return 0 if args.run(args) else 1
    except (RCCError, OSError, MemoryError) as error:
        print(f"torch-rcc: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torch-rcc: interrupted", file=sys.stderr)
        return 130

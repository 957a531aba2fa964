"""The flags of every command."""

import argparse
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_rcc.coding.settings import HIGHEST_EFFORT, METHODS
from torch_rcc.metrics.table import CALIBRATED_LOSSES, METRICS, MS_SSIM, PSNR
from torch_rcc.pictures.limits import MAX_PIXELS
from torch_rcc.support.terminal import printable
from torch_rcc.zoo.shipped import DEFAULT_MODEL, DEMO_MODEL, FINGERPRINTS

_MODEL_HELP = (
    f"a checkpoint file, a folder, hf://OWNER/NAME, a shipped model ({', '.join(FINGERPRINTS.values())}), "
    "or a CompressAI zoo name and quality such as mbt2018-mean:3"
)
_CODING_MODEL_HELP = f"{_MODEL_HELP}; or diffusers:NAME for a diffusion model"
_ARGUMENTS_HELP = """further arguments of the model's methods, such as '{"level": 2}'"""
_HIGHEST_QUALITY = 12  # of any architecture; each model checks its own range
# An abbreviation of just one of these flags means that flag, even if other flags start in the same way.
_PREFERRED_FLAGS = (
    "--quality",
    "--method",
    "--seed",
    "--force",
    "--effort",
    "--device",
    "--output",
    "--recipe",
    "--resume",
    "--architecture",
)


class _Parser(argparse.ArgumentParser):
    """A parser that expands abbreviations of the preferred flags, and escapes its error messages."""

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        own = [flag for flag in _PREFERRED_FLAGS if flag in self._option_string_actions]
        if "--sharp" in self._option_string_actions:
            own.append("--skip-existing")

        def in_full(word: str) -> str:
            start, sign, value = word.partition("=")
            matches = [flag for flag in own if len(start) > 2 and flag.startswith(start)]
            return matches[0] + sign + value if len(matches) == 1 else word

        return super().parse_known_args(args and [in_full(word) for word in args], namespace)

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


class _Version(argparse.Action):
    """The action of ``--version``, which looks up the version only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version  # slow to import

        print(f"torch-rcc {version('torch-rcc')}")
        parser.exit()


def _number(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if low <= (value := kind(text)) <= high:
                return int(value) if value == int(value) else value
        except ValueError:
            pass
        wanted = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {wanted} from {low:,} to {high:,}")

    return parse


def _path(text: str) -> Path:
    if text == "-":
        raise argparse.ArgumentTypeError("this cannot be a standard stream; for the name itself, write ./-")
    return Path(text)


def _file_or_stream(text: str) -> str:
    return "-" if text == "/dev/stdout" else text  # which may lead to a file that the shell has just made


_quality = _number(float, 1, _HIGHEST_QUALITY)
_QUALITY_HELP = "from 1 to 12, where 12 is best; fractions count (default: 4)"


def _add_force(parser: Any) -> None:
    parser.add_argument("--force", action="store_true", help="overwrite existing files")


def _add_architecture(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--architecture", metavar="MODULE:CLASS", help="a model's class of your own, to be imported")
    parser.add_argument("--options", metavar="JSON", help="""its arguments, such as '{"N": 128}'""")


def _json_objects(text: str) -> Any:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    if not (value and isinstance(value, list) and all(isinstance(each, dict) for each in value)):
        return [_json_object(text)]
    return value


def _json_object(text: str) -> dict[str, Any]:
    try:
        if isinstance(value := json.loads(text), dict):
            return value
    except (ValueError, RecursionError):
        pass
    raise argparse.ArgumentTypeError(f"""{text!r} is not a JSON object, such as '{{"level": 2}}'""")


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--arguments", type=_json_object, metavar="JSON", help=_ARGUMENTS_HELP)


def _add_channel(parser: argparse.ArgumentParser) -> None:
    _add_architecture(parser)
    parser.add_argument(
        "--channel",
        choices=("gated", "gaussian", "uniform", "rounding"),
        help="for CompressAI's own checkpoints, which record none (default: gaussian)",
    )


def _add_coding(parser: argparse.ArgumentParser) -> None:
    efforts = range(1, HIGHEST_EFFORT + 1)
    parser.add_argument("--effort", type=int, choices=efforts, help="of trellis: higher is smaller and slower")
    parser.add_argument("--seed", type=int, default=0, help="of the shared randomness (default: 0)")
    steps = _number(int, 0, 10**6)
    parser.add_argument("--steps", type=_number(int, 1, 255), metavar="N", help="of a diffusion model: at most so many")
    parser.add_argument("--refine", type=steps, default=0, metavar="STEPS", help="of descent on each picture's latents")
    parser.add_argument("--distortion", metavar="MODULE:FUNCTION", help="for --refine, if the model was trained for it")


def _add_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-pixels",
        type=_number(int, 1, MAX_PIXELS),
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse larger pictures from their headers (default: {MAX_PIXELS:,})",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    _add_limit(parser)
    parser.add_argument("--depth", type=_number(int, 8, 32), metavar="BITS", help="that deep samples really use")


def _add_jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=_number(int, 1, 1024), default=1, help="processes to share the files (default: 1)"
    )


def _add_files(parser: argparse.ArgumentParser, default_model: str) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files, folders, or - for standard input")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=_file_or_stream,
        metavar="OUT",
        help="a folder; for one input also a file, or -",
    )
    parser.add_argument("--model", help=f"{_CODING_MODEL_HELP} (default: {default_model})")
    parser.add_argument("--device", help="for the networks (default: cpu)")
    _add_channel(parser)
    _add_jobs(parser)
    existing = parser.add_mutually_exclusive_group()
    _add_force(existing)
    existing.add_argument("--skip-existing", action="store_true", help="pass over inputs whose output exists")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=_path, help="(default: torch-rcc-demo.png, numbered if that exists)")
    parser.add_argument("-q", "--quality", type=_quality, help=_QUALITY_HELP)
    parser.add_argument("--model", default=DEMO_MODEL, help=f"{_MODEL_HELP} (default: {DEMO_MODEL})")
    _add_force(parser)


def _add_compression(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, DEFAULT_MODEL)
    rate = parser.add_mutually_exclusive_group()
    rate.add_argument("-q", "--quality", type=_quality, help=_QUALITY_HELP)
    rate.add_argument("--max-bytes", type=_number(int, 1, 10**12), metavar="N", help="the best quality that fits")
    rate.add_argument("--psnr", type=_number(float, 1, 100), metavar="DB", help="the smallest file that reaches this")
    rate.add_argument("--lossless", action="store_true", help="store every 8-bit pixel exactly")
    parser.add_argument("--keep-hidden", action="store_true", help="code the colour of pixels whose alpha is 0")
    parser.add_argument("--method", choices=METHODS, help="(default: the model's own)")
    _add_coding(parser)
    _add_arguments(parser)
    parser.add_argument("--metadata", action="store_true", help="keep EXIF, XMP, IPTC, text and resolution")
    parser.add_argument("--print-psnr", action="store_true", help="decode each file, and print its PSNR")
    _add_reading(parser)


def _add_decompression(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, "the shipped model that wrote each file")
    formats = ("png", "tiff", "webp", "ppm", "pgm", "jpeg")
    parser.add_argument("--format", choices=formats, help="where OUT has no extension (default: png)")
    parser.add_argument("--partial", action="store_true", help="of a diffusion model: take a prefix of a file too")
    parser.add_argument("--sharp", action="store_true", help="of a diffusion model: a sharp picture, with a lower PSNR")
    _add_limit(parser)


def _add_info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files, folders, or - for standard input")
    parser.add_argument("--json", action="store_true", help="print a list with one object per file")
    parser.add_argument("--model", help="diffusers:NAME, to check a diffusion file against its model and find its size")


def _add_training(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("photos", type=_path, help="a folder of photos")
    parser.add_argument("--recipe", required=True, type=Path, help="a recipe.toml, or its folder")
    parser.add_argument("-o", "--output", required=True, type=_path, help="the folder for checkpoints and logs")
    parser.add_argument("--steps", type=int, help="instead of the recipe's")
    parser.add_argument("--init", metavar="MODEL", help=f"weights to start from: {_MODEL_HELP}")
    parser.add_argument("--resume", action="store_true", help="continue the run in the output folder, if there is one")
    parser.add_argument("--distortion", metavar="MODULE:FUNCTION", help="of (x_hat, x), in place of the metric")
    parser.add_argument("--device", help="(default: an accelerator if there is one)")
    _add_architecture(parser)
    _add_reading(parser)
    _add_force(parser)


def _add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", help="a checkpoint file, or a CompressAI zoo name such as mbt2018-mean:3")
    parser.add_argument("photos", type=_path, help="a folder of photos like those to be coded")
    parser.add_argument("-o", "--output", required=True, type=_path, help="the checkpoint to write, for --model")
    parser.add_argument("--metric", choices=CALIBRATED_LOSSES, help="what to hold (default: mse, for PSNR)")
    parser.add_argument("--steps", type=int, help="of the fit; the time is about proportional (default: 150)")
    parser.add_argument("--device", help="for the networks (default: cpu)")
    _add_arguments(parser)
    _add_architecture(parser)
    _add_reading(parser)
    _add_force(parser)


def _add_evaluation(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("photos", type=_path, help="a folder of photos, or one photo")
    parser.add_argument("-o", "--output", required=True, type=_path, help="the folder for the results")
    parser.add_argument(
        "--model", dest="models", help=f"each {_CODING_MODEL_HELP} (default: both compact ones)", **many
    )
    parser.add_argument("--method", dest="methods", choices=METHODS, help="one curve each (default: its own)", **many)
    parser.add_argument("--quality", dest="qualities", type=_quality, help="(default: every whole one)", **many)
    parser.add_argument("--names", metavar="NAME", help="of the curves: one for each model, or each curve", **many)
    parser.add_argument("--compare", type=Path, metavar="FILE.json", help="curves in CompressAI's schema", **many)
    parser.add_argument(
        "--arguments",
        dest="points",
        type=_json_objects,
        metavar="JSON",
        help=f"{_ARGUMENTS_HELP}; a list makes a curve",
        **many,
    )
    usual, more = ["jpeg", "webp", "avif"], ["avif-tuned", "avif-visual", "jxl"]
    parser.add_argument("--baselines", nargs="*", choices=usual + more, default=usual, help="(default: jpeg webp avif)")
    further = ", ".join(key for key in METRICS if key not in (PSNR, MS_SSIM))
    metrics = f"beside PSNR and MS-SSIM: {further}, or a MODULE:FUNCTION of (x_hat, x)"
    parser.add_argument("--metrics", metavar="METRIC", help=metrics, **many)
    parser.add_argument("--estimate", action="store_true", help="quick: the training channel, with no files coded")
    parser.add_argument("--keep", action="store_true", help="keep every coded file and decoded picture")
    parser.add_argument("--device", default="cpu", help="for the networks (default: cpu)")
    _add_jobs(parser)
    _add_coding(parser)
    _add_channel(parser)
    _add_reading(parser)
    _add_force(parser)


_COMMANDS = {
    "demo": (_add_demo, "code a sample photo and write a side-by-side picture"),
    "compress": (_add_compression, "write one .rcc file per image"),
    "decompress": (_add_decompression, "turn .rcc files back into images"),
    "info": (_add_info, "describe .rcc files"),
    "calibrate": (_add_calibration, "make a trained model write smaller files"),
    "train": (_add_training, "train a codec on a folder of photos"),
    "eval": (_add_evaluation, "measure rate and distortion from real files"),
}


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. In its result, ``command`` names the chosen command."""
    top = _Parser(prog="torch-rcc", description="Image compression by reverse channel coding.")
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    top.add_argument("--quiet", action="store_true", help=argparse.SUPPRESS)
    top.set_defaults(architecture=None, distortion=None, channel=None, device=None, arguments=None)
    commands = top.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, (add, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add(command)
        command.add_argument("--quiet", action="store_true", default=argparse.SUPPRESS, help="print only errors")
    return top

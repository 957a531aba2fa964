"""The command line. It imports only what the chosen command needs."""

import gc
import logging
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NoReturn

from torch_rcc.checkpoints.flags import ModelFlags
from torch_rcc.cli.arguments import parser
from torch_rcc.codecs.loading import codec_for, diffusion_codec_for
from torch_rcc.errors import RCCError, cause_of, is_out_of_memory
from torch_rcc.pictures.limits import Reading
from torch_rcc.support import terminal
from torch_rcc.support.ranks import Ranks


def _flags(args: Namespace) -> ModelFlags:
    if args.architecture or args.distortion or vars(args).get("metrics"):
        sys.path.append(str(Path.cwd()))  # where a user's own module usually is; python -m looks there too
    return ModelFlags(args.channel, args.architecture, args.options, args.device, args.arguments, args.distortion)


def _picked(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: vars(args)[name] for name in names}


def _build(kind: Any, args: Namespace, **others: Any) -> Any:
    """Build a dataclass whose fields are named as the arguments are."""
    return kind(**_picked(args, *(field.name for field in fields(kind) if field.name not in others)), **others)


def _demo(args: Namespace) -> bool:
    from torch_rcc.cli.demo import demo

    demo(args.model, args.output, args.quality, args.force)
    return True


def _convert(kind: Any, args: Namespace, **others: Any) -> bool:
    """Run ``kind``, which is ``Compression`` or ``Decompression``, over the files that the arguments name."""
    from torch_rcc.cli.batch import Batch

    batch = _build(Batch, args)
    return _build(kind, args, flags=replace(_flags(args), device=batch.ranks.device(args.device)), **others).run(batch)


def _compress(args: Namespace) -> bool:
    from torch_rcc.cli.compress import Compression

    choices = _picked(args, "quality", "max_bytes", "psnr", "lossless", "method", "effort", "seed", "refine")
    choices |= _picked(args, "metadata", "arguments", "keep_hidden")
    return _convert(Compression, args, reading=_build(Reading, args), choices=choices)


def _decompress(args: Namespace) -> bool:
    from torch_rcc.cli.decompress import Decompression

    return _convert(Decompression, args)


def _info(args: Namespace) -> bool:
    from torch_rcc.cli.info import describe_files

    return describe_files(args.inputs, args.json, args.model)


def _train(args: Namespace) -> bool:
    from torch_rcc.training.recipe import Recipe

    recipe, flags = Recipe.load(args.recipe), _flags(args)
    changes = {"steps": args.steps, "architecture": flags.architecture, "options": flags.options}
    recipe = replace(recipe, **{name: value for name, value in changes.items() if value is not None})

    from torch_rcc.training.loop import train

    choices = _picked(args, "resume", "force", "init", "distortion", "device")
    path = train(args.photos, recipe, args.output, named=flags.architecture, reading=_build(Reading, args), **choices)
    if Ranks.of_launcher().number == 0:
        terminal.say(f"wrote {path}")
    return True


def _eval(args: Namespace) -> bool:
    from torch_rcc.cli.evaluate import EvalCommand
    from torch_rcc.evaluation.measure import ModelSource
    from torch_rcc.evaluation.metrics import metric_keys
    from torch_rcc.evaluation.plan import Evaluation

    points = [arguments for listed in args.points for arguments in listed]
    flags = replace(_flags(args), arguments=next(iter(points), None), device=Ranks.of_launcher().device(args.device))
    models = [ModelSource(text, flags) for text in args.models]
    metrics, reading = metric_keys(args.metrics), _build(Reading, args)
    request = _build(Evaluation, args, models=models, flags=flags, points=points, metrics=metrics, reading=reading)
    return _build(EvalCommand, args, request=request).run()


def _calibrate(args: Namespace) -> bool:
    from torch_rcc.cli.calibrate import calibrate_checkpoint

    choices = {name: value for name, value in _picked(args, "metric", "steps").items() if value is not None}
    reading = _build(Reading, args)
    calibrate_checkpoint(args.checkpoint, _flags(args), args.photos, reading, args.output, args.force, choices)
    return True


_COMMANDS = {
    "demo": _demo,
    "compress": _compress,
    "decompress": _decompress,
    "info": _info,
    "train": _train,
    "eval": _eval,
    "calibrate": _calibrate,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0 for success, 1 for an error and 130 for an interrupt."""
    args = parser().parse_args(argv)
    terminal.ignore_library_warnings()
    advice = logging.getLogger("torch_rcc")
    level = advice.level
    advice.setLevel(logging.ERROR if args.quiet else level)
    try:
        with terminal.using_settings(
            terminal.OutputSettings(args.quiet, shows_progress=args.command in ("compress", "decompress", "eval"))
        ):
            return 0 if _COMMANDS[args.command](args) else 1
    except KeyboardInterrupt:
        terminal.show("torch-rcc: interrupted", stream=sys.stderr)
        return 130
    except Exception as error:
        if not (isinstance(error, RCCError | OSError) or is_out_of_memory(error)):
            raise
        name = error.filename if isinstance(error, OSError) else None
        terminal.fail(f"{name}: {cause_of(error)}" if name else cause_of(error))
        return 1
    finally:
        codec_for.cache_clear()
        diffusion_codec_for.cache_clear()
        advice.setLevel(level)


def run() -> NoReturn:
    """Run ``main`` as the whole process, and exit.

    The imports make many objects that live to the end, so garbage collection is put off.
    """
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(50_000))  # by the first collection, the imports are over
    status = main()
    gc.freeze()
    sys.exit(status)

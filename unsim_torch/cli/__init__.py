"""The `unsim-torch` command. A subcommand is a module whose `add_parser` sets `run`."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from unsim_torch._core import compiling
from unsim_torch._core.errors import TrafficWarning, warn
from unsim_torch._core.memory_limits import as_memory_error
from unsim_torch.cli import (
    _datasets,
    calibrate_fd,
    demo,
    estimate_od,
    optimize_signals,
    optimize_tolls,
    simulate,
)
from unsim_torch.cli._messages import as_options, say
from unsim_torch.cli._report.record import version
from unsim_torch.fit.solve.checkpoint import OtherProblem

__all__ = ["main"]

_COMMANDS = (demo, simulate, estimate_od, calibrate_fd, optimize_signals, optimize_tolls)
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0, 2 for bad input, or 130 if interrupted."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.warnings, args.words = [], list(sys.argv[1:] if argv is None else argv)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = as_options(str(message), args.parser)
        if text not in args.warnings:
            args.warnings.append(text)
            say(f"warning: {text}")

    def announce(record: logging.LogRecord) -> bool:
        if not args.quiet:
            say(record.getMessage())
        return False

    compiling.log.addFilter(announce)
    try:
        with warnings.catch_warnings(), as_memory_error():
            warnings.simplefilter("always", TrafficWarning)
            warnings.filterwarnings("ignore", "Picked dt")  # a job shows it as a setting
            warnings.showwarning = show
            _datasets.expand(args)
            _run(args)
    except KeyboardInterrupt:
        say("interrupted")
        if argv is None:
            # JAX may still be compiling in a thread, which would crash an orderly shutdown.
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except (ValueError, MemoryError, OSError, ImportError, FloatingPointError) as error:
        say(f"error: {as_options(_describe(error), args.parser)}")
        return _BAD_INPUT
    finally:
        compiling.log.removeFilter(announce)
    return 0


def _run(args: argparse.Namespace) -> None:
    typed = dict(vars(args))
    try:
        args.run(args)
    except OtherProblem:
        # Earlier versions read no junctions by default, so retry their checkpoints without them.
        if not getattr(args, "has_junctions", False):
            raise
        vars(args).update(typed, junctions=False)
        args.run(args)
        warn("The checkpoint is of a run without junctions, so they were left out. See --restart.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unsim-torch",
        description="Simulate road traffic, and fit demand, diagrams and tolls by gradient.",
        epilog="Start with: unsim-torch demo. Each command has its own --help, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version()}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        module.add_parser(subparsers)
    for command in subparsers.choices.values():
        command.set_defaults(parser=command, words=[])
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Try composition='mixed' or a longer dt."
    return str(error)

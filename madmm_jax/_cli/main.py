"""The command line.

It exits with 0 if solved, 1 if not, 2 for a fault in the input, and 130 after Ctrl-C.
"""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from .. import __version__
from .._engine.watch import one_account
from .._tools.memory import PlainErrors
from .._tools.store import cache_folder, keeping_programs
from .check import ALLOWED_ERRORS, check
from .run import run
from .solve_file import solve_file

INTERRUPTED = 128 + signal.SIGINT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="madmm", description="Solve convex problems by majorized ADMM."
    )
    parser.add_argument("--version", action="version", version=f"madmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solving = argparse.ArgumentParser(add_help=False)
    solving.add_argument(
        "--no-cache", action="store_true", help="neither use nor keep compilations between runs"
    )
    solving.add_argument(
        "--time-limit", type=float, metavar="S", help="the most seconds to solve, after compiling"
    )
    solving.add_argument("--no-progress", action="store_true", help="show no progress bar")

    command = commands.add_parser(
        "run", parents=[solving], help="run a TOML config: a solve, a sweep or a comparison"
    )
    command.add_argument("config", type=Path)
    command.add_argument("-o", "--output", type=Path, help="the folder for tables and plots")

    command = commands.add_parser(
        "solve", parents=[solving], help="solve a QP, an LP or a cone program from a file"
    )
    command.add_argument(
        "file",
        type=Path,
        help=".mps, .qps, .sif, .lp, .mat, .npz, .cbf or .dat-s; may end in .gz, .bz2 or .xz",
    )
    command.add_argument("--json", action="store_true", help="print the summary as JSON")
    command.add_argument("--tol", type=float, help="the relative tolerance (default 1e-6)")
    command.add_argument("--max-iter", type=int, help="the most steps to take (default 10000)")
    command.add_argument("-o", "--output", type=Path, help="write the solution to this JSON file")
    command.add_argument("-v", "--verbose", action="store_true", help="print progress")

    command = commands.add_parser("check", help="solve problems with known answers on this device")
    command.add_argument("--dtype", choices=list(ALLOWED_ERRORS), help="only this precision")
    return parser


def _execute(arguments: argparse.Namespace) -> bool:
    if arguments.command == "check":
        return check([arguments.dtype] if arguments.dtype else list(ALLOWED_ERRORS))
    jax.config.update("jax_enable_x64", True)
    watched: dict[str, Any] = {
        "time_limit": arguments.time_limit,
        "progress": False if arguments.no_progress else None,
    }
    with keeping_programs(None if arguments.no_cache else cache_folder()):
        if arguments.command == "run":
            return run(arguments.config, arguments.output, **watched)
        return solve_file(
            arguments.file,
            tol=arguments.tol,
            max_iter=arguments.max_iter,
            as_json=arguments.json,
            output=arguments.output,
            verbose=arguments.verbose,
            **watched,
        )


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with PlainErrors(), one_account(ends_on_interrupt=True) as account:
            is_solved = _execute(arguments)
        if not account.was_interrupted:
            return 0 if is_solved else 1
        print("madmm: interrupted; this is the best that was found", file=sys.stderr)
        return INTERRUPTED
    except KeyboardInterrupt:
        print("madmm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except MemoryError as error:
        message = f"the problem is too large for the memory here. {error}"
    except (ValueError, OSError) as error:
        message = str(error)
    print("madmm: error:", " ".join(message.splitlines()).strip(), file=sys.stderr)
    return 2


def command() -> int:
    """`main`, for a process of its own. After Ctrl-C it does not wait for what still runs."""
    if (code := main()) == INTERRUPTED:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    return code

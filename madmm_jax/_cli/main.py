"""The command line. It exits with 0 if solved, 1 if not, and 2 for a fault in the input."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__
from .._tools.memory import naming_failed_allocations
from .._tools.store import cache_folder, keeping_programs
from .check import ALLOWED_ERRORS, check
from .run import run
from .solve_file import solve_file


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="madmm", description="Solve convex problems by majorized ADMM."
    )
    parser.add_argument("--version", action="version", version=f"madmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    caching = argparse.ArgumentParser(add_help=False)
    caching.add_argument(
        "--no-cache", action="store_true", help="neither use nor keep compilations between runs"
    )

    command = commands.add_parser(
        "run", parents=[caching], help="run a TOML config: a solve, a sweep or a comparison"
    )
    command.add_argument("config", type=Path)
    command.add_argument("-o", "--output", type=Path, help="the folder for tables and plots")

    command = commands.add_parser(
        "solve", parents=[caching], help="solve a QP, an LP or a cone program from a file"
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
    with keeping_programs(None if arguments.no_cache else cache_folder()):
        if arguments.command == "run":
            return run(arguments.config, arguments.output)
        return solve_file(
            arguments.file,
            tol=arguments.tol,
            max_iter=arguments.max_iter,
            as_json=arguments.json,
            output=arguments.output,
            verbose=arguments.verbose,
        )


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with naming_failed_allocations():
            return 0 if _execute(arguments) else 1
    except MemoryError as error:
        message = f"the problem is too large for the memory here. {error}"
    except (ValueError, OSError) as error:
        message = str(error)
    print("madmm: error:", " ".join(message.splitlines()).strip(), file=sys.stderr)
    return 2

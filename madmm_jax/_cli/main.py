"""The command line. It exits with 0 if solved, 1 if not, and 2 for a fault in the input."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .. import __version__
from .run import run
from .solve_file import solve_file


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="madmm", description="Solve convex problems by majorized ADMM."
    )
    parser.add_argument("--version", action="version", version=f"madmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    command = commands.add_parser("run", help="run a TOML config: a solve, a sweep or a comparison")
    command.add_argument("config", type=Path)
    command.add_argument("-o", "--output", type=Path, help="the folder for tables and plots")

    command = commands.add_parser("solve", help="solve a QP or an LP from a file")
    command.add_argument(
        "file", type=Path, help=".mps, .qps, .sif, .lp, .mat or .npz; may be gzipped"
    )
    command.add_argument("--json", action="store_true", help="print the summary as JSON")
    command.add_argument("--tol", type=float, help="the relative tolerance (default 1e-6)")
    command.add_argument("--max-iter", type=int, help="the most steps to take (default 10000)")
    command.add_argument("-o", "--output", type=Path, help="write the solution to this JSON file")
    command.add_argument("-v", "--verbose", action="store_true", help="print progress")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        if arguments.command == "run":
            solved = run(arguments.config, arguments.output)
        else:
            solved = solve_file(
                arguments.file,
                tol=arguments.tol,
                max_iter=arguments.max_iter,
                as_json=arguments.json,
                output=arguments.output,
                verbose=arguments.verbose,
            )
    except (ValueError, OSError) as error:
        print(f"madmm: error: {error}", file=sys.stderr)
        return 2
    return 0 if solved else 1

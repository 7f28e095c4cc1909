"""The command's first and second run, each in a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .report import duration, table

ROOT = Path(__file__).parents[1]
REPEATS = 3
TIMED = """
import sys, time
started = time.perf_counter()
from madmm_jax._cli.main import main
imported = time.perf_counter()
code = main(sys.argv[1:])
print(imported - started, time.perf_counter() - imported)
sys.exit(code)
"""
MODELS = {
    "a.lp": "Maximize\n 3 x + 2 y\nSubject To\n x + y <= 4\nBounds\n x <= 3\nEnd\n",
    "b.lp": "Minimize\n z + [ x^2 + y^2 ] / 2\nSubject To\n x + y + z >= 3\n x - y = 1\nEnd\n",
}


def _seconds(arguments, cache):
    """Of the imports, and of the rest."""
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-c", TIMED, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True
    )
    return tuple(map(float, done.stdout.splitlines()[-1].split()))


def second_run():
    print("### The command, from an empty cache: time beyond the imports\n")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, text in MODELS.items():
            Path(folder, name).write_text(text)
        commands = {
            "make demo": ["run", ROOT / "configs" / "portfolio.toml"],
            "madmm solve, an LP of 2 variables": ["solve", Path(folder, "a.lp")],
            "madmm solve, then a QP of 3": ["solve", Path(folder, "b.lp")],
        }
        for label, arguments in commands.items():
            first, *later = (_seconds(arguments, folder) for _ in range(1 + REPEATS))
            imports, rest = (sorted(times)[REPEATS // 2] for times in zip(*later, strict=True))
            times = {"imports": imports, "first run": first[1], "later runs": rest}
            rows.append({"command": label} | {key: duration(t) for key, t in times.items()})
    table(rows)


CASES = [second_run]

"""Run benchmarks and print their tables. Keep the machine otherwise idle."""

import argparse
import importlib
import os
import platform
import warnings

import jax

SUITES = [
    "hard",
    "core",
    "cold",
    "kernels",
    "control",
    "batches",
    "gradients",
    "applications",
    "pipelines",
    "splits",
    "spelling",
    "sets",
    "unfactored",
    "cones",
    "backends",
    "command",
    "stress",
    "derivatives",
    "large",
]


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"{', '.join(SUITES)}, or suite.case; by default all"
    )
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    names, device = parser.parse_args().names or SUITES, jax.devices()[0]
    if unknown := {name.partition(".")[0] for name in names} - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    print(
        f"{jax.device_count()} {device.platform} device ({device.device_kind}), "
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    for name in names:
        suite, _, only = name.partition(".")
        for case in importlib.import_module(f"bench.{suite}").CASES:
            if only in ("", case.__name__):
                try:
                    case()
                except (FileNotFoundError, ModuleNotFoundError) as error:
                    print(f"Skipped {suite}.{case.__name__}: {error}\n")


if __name__ == "__main__":
    main()

"""`python -m madmm_jax` is the `madmm` command."""

import sys

from ._cli.main import command

if __name__ == "__main__":
    sys.exit(command())

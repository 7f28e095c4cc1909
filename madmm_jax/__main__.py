"""`python -m madmm_jax` is the `madmm` command."""

import sys

from ._cli.main import main

if __name__ == "__main__":
    sys.exit(main())

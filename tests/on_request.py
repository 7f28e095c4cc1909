"""A mark for tests that each compile one more large program, and so run only when asked for."""

import os

import pytest

ON_REQUEST = pytest.mark.skipif("MADMM_ALL_TESTS" not in os.environ, reason="set MADMM_ALL_TESTS=1")

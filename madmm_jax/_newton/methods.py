"""The Newton-type methods, in the order in which the finish tries those that suit a problem."""

from typing import Any

from . import interior, semismooth
from .cones import method as conic
from .method import NewtonMethod

METHODS: tuple[NewtonMethod[Any], ...] = (conic.METHOD, interior.METHOD, semismooth.METHOD)

"""The Newton-type methods, in the order in which the finish tries those that suit a problem."""

from . import interior, semismooth
from .cones import method as conic

METHODS = (conic.METHOD, interior.METHOD, semismooth.METHOD)

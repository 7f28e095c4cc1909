"""The Newton-type methods, in the order in which the finish tries those that suit a problem."""

from . import interior, semismooth

METHODS = (interior.METHOD, semismooth.METHOD)

"""Large problems, beside a tuned loop and the tool that their users have today."""

from .correlation import correlation
from .timing import picture, race, scaling

CASES = [race, scaling, picture, correlation]

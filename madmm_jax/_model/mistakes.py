"""Recognize common mistakes in writing a problem, and say what to write."""

import inspect
from collections.abc import Callable

import jax

from .. import prox, smooth
from ..prox._base import Prox
from ..smooth._base import Term


def check_prox(entry: object, name: str) -> None:
    """Refuse a callable that stands where a proximal map belongs, but cannot be one."""
    if isinstance(entry, Prox) or not callable(entry):
        return
    function = _unwrapped(entry)
    if isinstance(entry, Term):
        raise TypeError(f"{name} is a term of madmm_jax.smooth: add it to phi")
    _refuse_factory(function, name)
    if not _accepts(function, 2):
        raise TypeError(
            f"{name} must be an entry of madmm_jax.prox, such as prox.l1(weight), or a proximal "
            "map (z, step) -> point. A smooth function of the variable belongs in phi."
        )


def check_phi(phi: object, blocks: int) -> None:
    if isinstance(phi, Term) or not callable(phi):
        return
    function = _unwrapped(phi)
    if isinstance(phi, Prox):
        raise TypeError(
            "phi must be smooth, but is an entry of madmm_jax.prox: make it one of the terms of "
            "minimize, or p or q of a Problem"
        )
    _refuse_factory(function, "phi")
    if _accepts(function, blocks):
        return
    if blocks == 2 and _accepts(function, 1):
        raise TypeError(
            "phi(u, v) must take two arguments, since q, B or v0 is given. For a function of u "
            'alone write smooth.on(phi, "u"), or let madmm_jax.minimize make the second block.'
        )
    if blocks == 1 and _accepts(function, 2):
        raise TypeError(
            "phi takes two arguments, but there is one variable. A Problem has a second once q, "
            "B or v0 is given; for minimize, make x0 a tuple or a dict and unpack it in phi."
        )


def _unwrapped(function: Callable[..., object]) -> Callable[..., object]:
    """A `Problem` wraps each plain function to make it a pytree."""
    bare = isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords)
    return function.func if bare else function  # type: ignore[attr-defined]


def _refuse_factory(function: Callable[..., object], name: str) -> None:
    label = getattr(function, "__name__", "")
    for module in (prox, smooth):
        if getattr(module, label, None) is function:
            written = f"{module.__name__.rpartition('.')[2]}.{label}"
            raise TypeError(f"{name} is the function {written} itself: call it, as {written}(...)")


def _accepts(function: Callable[..., object], count: int) -> bool:
    """False only for a plain function that is sure to refuse this many arguments."""
    if not inspect.isfunction(function):
        return True
    code = function.__code__
    required = code.co_argcount - len(function.__defaults__ or ())
    takes_more = bool(code.co_flags & inspect.CO_VARARGS)
    return required <= count and (count <= code.co_argcount or takes_more)

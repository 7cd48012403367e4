"""The checker behind jaxtyping's import hook: dtypes and shapes, of any kind of array.

Other annotations are left to pyright. Public functions check their own arguments and
raise errors that name the fix, which a full run-time check would pre-empt.
"""

import types
import typing

import beartype
import jaxtyping


def check(function):
    """Make a function of jaxtyping's, which carries our annotations, check them."""
    annotations = function.__annotations__.items()
    function.__annotations__ = {name: _shapes_of(kind) for name, kind in annotations}
    return beartype.beartype(function)


def _shapes_of(kind):
    if isinstance(kind, type) and issubclass(kind, jaxtyping.AbstractArray):
        return kind.dtype[typing.Any, kind.dim_str]
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is tuple:
        parts = tuple(x if x is ... else _shapes_of(x) for x in parts)
        return tuple[parts] if set(parts) - {typing.Any, ...} else typing.Any
    if origin in (typing.Union, types.UnionType):
        parts = tuple(x if x is type(None) else _shapes_of(x) for x in parts)
        return typing.Any if typing.Any in parts else typing.Union[parts]  # noqa: UP007
    return typing.Any

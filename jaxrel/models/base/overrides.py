"""What a subclass has changed of its parent's mathematics.

An accelerator, such as an EM step, is for the likelihood of the class that defines it. A subclass that changes the
likelihood loses it, as one that defines `__eq__` loses `__hash__`. To keep it, name it again:
`em_algorithm = Parent.em_algorithm`.
"""

import dataclasses
import functools
import warnings
from collections.abc import Iterable

from ...aliases import overridden_hooks

ACCELERATORS = ("local_loglik", "closed_form", "em_algorithm", "has_m_step", "start_screening")
# A subclass may change these, and still be fitted and simulated as its parent is.
INERT = frozenset(
    ("name", "describe", "special_cases", "proposals", "narrator", "purpose", "sentences", "notes", "timeline")
)


def owner(kind: type, member: str) -> type:
    """The class whose definition of this member `kind` uses."""
    return next(each for each in kind.__mro__ if member in vars(each))


def overridden_since(kind: type, member: str, others: Iterable[str]) -> list[str]:
    """Those of the `others` that `kind` does not have as the owner of `member` does."""
    # Not `issubclass`: while a class is being made, it answers from its parent's cache.
    base = owner(kind, member)
    return [name for name in others if hasattr(kind, name) and owner(kind, name) not in base.__mro__]


def drop_accelerators(kind: type, likelihood: Iterable[str]) -> None:
    """Each that was written for other members of the `likelihood` goes back to its first, general form."""
    for name in (name for name in ACCELERATORS if hasattr(kind, name)):
        general = next(each for each in reversed(kind.__mro__) if name in vars(each))
        rewritten = vars(kind).keys() & overridden_hooks(kind, name).values()
        if owner(kind, name) is not general and overridden_since(kind, name, likelihood) and not rewritten:
            setattr(kind, name, vars(general)[name])


def warn_of_ignored_hooks(kind: type) -> None:
    """A closed form does not call the hooks that it stands for. Each class lists its own in `_closed_forms`."""
    for parent in kind.__mro__:
        for member, hooks in vars(parent).get("_closed_forms", {}).items():
            for hook in (hook for hook in hooks if hook in vars(kind) and owner(kind, member) is parent):
                warnings.warn(
                    f"{kind.__name__} overrides {hook}, but {parent.__name__}.{member} is a closed form that does not "
                    f"call it, so fits will ignore the change. Subclass jaxrel.Process or jaxrel.Law, or override "
                    f"{member} too.",
                    stacklevel=5,
                )


@functools.cache
def is_as_shipped(kind: type) -> bool:
    """Whether this is one of the package's classes, or differs from one only in its words and in members of its own."""
    ours = [each for each in kind.__mro__ if each.__module__.startswith("jaxrel.")]
    if (parent := ours[0]) is kind:
        return True
    added = {name for each in kind.__mro__[: kind.__mro__.index(parent)] for name in vars(each)}
    changed = {name for name in added - INERT if hasattr(parent, name) and not name.startswith(("__", "_abc"))}
    fields = [[each.name for each in dataclasses.fields(one)] for one in (kind, parent)]
    return not changed and fields[0] == fields[1] and all(issubclass(parent, each) for each in ours)

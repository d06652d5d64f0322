"""Options, each declared once.

A field gives its default, its kind and its help. Its flag, its entry in the workflow schema, its lines in a
docstring and its stored record follow from those. `ecflow --help` imports this, so it loads nothing heavy.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np

from ecflow.errors import EcflowError, suggest
from ecflow.model.option_kinds import Holds, Json, Kind

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., object])


class Option(NamedTuple):
    default: object
    kind: Kind
    help: str
    flags: tuple[str, ...]  # empty if the flag is the option's own name


def option(default: _Value, kind: Kind, help: str, *flags: str) -> _Value:
    """Declare a field of an `Options` class. The help must suit Python, a flag and a workflow alike."""
    return dataclasses.field(default=default, metadata={"option": Option(default, kind, help, flags)})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Options:
    """A subclass is a frozen dataclass, whose values are checked and normalised when it is made."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            value = getattr(self, name)
            if getattr(value, "shape", None) == ():
                value = np.asarray(value).item()
            if value is not None or declared.default is not None:
                object.__setattr__(self, name, declared.kind.check(name, value))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {field.name: field.metadata["option"] for field in dataclasses.fields(cls)}  # type: ignore[arg-type]

    @classmethod
    def of(cls, given: Mapping[str, object], *besides: str) -> Self:
        """From a function's arguments, `besides` those named. Any other that is no option is an error."""
        values = {name: value for name, value in given.items() if name not in besides}
        if unknown := values.keys() - cls.declared().keys():
            raise EcflowError(f"There is no option {min(unknown)!r}.{suggest(min(unknown), cls.declared())}")
        return cls(**values)

    def replace(self, **changes: object) -> Self:
        return self.of(vars(self) | changes)

    def arguments(self) -> dict[str, Any]:
        """The values that are not the default, as keyword arguments of the public function."""
        defaults = {name: declared.default for name, declared in self.declared().items()}
        return {n: v for n, v in vars(self).items() if type(v) is not type(defaults[n]) or v != defaults[n]}

    def files(self) -> dict[str, tuple[Holds, str]]:
        """The options whose value is still a path, with what the file holds. `stages.inputs` opens them."""
        kinds = {name: declared.kind for name, declared in self.declared().items()}
        paths = {name: kind.path(getattr(self, name)) for name, kind in kinds.items()}
        return {name: (kinds[name].holds, path) for name, path in paths.items() if path is not None}

    def record(self) -> dict[str, Json]:
        """Every option as JSON, with arrays as hashes. A run's token is made from this."""
        declared = self.declared()
        return {name: None if v is None else declared[name].kind.record(v) for name, v in vars(self).items()}

    @classmethod
    def document(cls, function: _Function) -> _Function:
        """Add each of a function's arguments that is one of these options to the Args of its docstring."""
        head, heading, rest = inspect.cleandoc(function.__doc__ or "").partition("Args:\n")
        written, gap, tail = rest.partition("\n\n")
        declared, entries = cls.declared(), [written]
        for name in inspect.signature(function).parameters:
            if name in declared and f"\n    {name}:" not in f"\n{written}":
                text = f"{name}: {declared[name].help} {declared[name].kind.in_python}"
                entries += textwrap.wrap(text, 100, initial_indent=" " * 4, subsequent_indent=" " * 8)
        function.__doc__ = head + heading + "\n".join(filter(None, entries)) + gap + tail
        return function

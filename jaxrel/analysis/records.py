"""Models, tables and fits as plain records: the saved format, and fingerprints of runs."""

import dataclasses
import hashlib
import os
from typing import Any

import jax
import numpy as np

from ..core.parameters import Parametric
from ..data import Data, Events, Lifetimes
from ..data.groups import Groups
from ..data.table import Column, Labels, evolve
from ..errors import InputError
from ..fitting.problem import Settings
from ..fitting.scheduler import Resources
from ..inference.fitted import Fitted
from ..io.archive import Arrays, read_archive, write_archive
from .catalogue import model_named

FORMAT, VERSION = "jaxrel fit", 1
_RECORDS = {each.__name__: each for each in (Events, Lifetimes, Labels, Column, Groups, Settings)}


def _fields(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else [each.name for each in dataclasses.fields(kind)]


def to_record(value: object, arrays: Arrays) -> object:
    """JSON for `value`, whose arrays are put into `arrays`."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if isinstance(value, Parametric) or type(value) in _RECORDS.values():
        kind = {"model": value.name} if isinstance(value, Parametric) else {"record": type(value).__name__}
        return kind | {"fields": {name: to_record(getattr(value, name), arrays) for name in _fields(type(value))}}
    if isinstance(value, dict):
        return {"dict": {key: to_record(each, arrays) for key, each in value.items()}}
    if isinstance(value, frozenset):
        return {"set": sorted(value)}
    return [to_record(each, arrays) for each in value] if isinstance(value, tuple | list) else value


def from_record(record: object, arrays: Arrays) -> Any:
    if not isinstance(record, dict):
        return tuple(from_record(each, arrays) for each in record) if isinstance(record, list) else record
    if "array" in record:
        return arrays[record["array"]][()]
    if "set" in record:
        return frozenset(record["set"])
    fields = {key: from_record(each, arrays) for key, each in record["dict" if "dict" in record else "fields"].items()}
    if "dict" in record:
        return fields
    kind: Any = model_named(record["model"]) if "model" in record else _RECORDS[record["record"]]
    if kind is None:
        raise InputError(
            f"the fit uses {record['model']!r}; import the module that defines it before loading (--plugin)"
        )
    if issubclass(kind, tuple):
        return kind(**fields)
    value = object.__new__(kind)
    for field in dataclasses.fields(kind):
        # A field that is newer than the file takes its default.
        known = field.name in fields or field.default is dataclasses.MISSING
        object.__setattr__(value, field.name, fields[field.name] if known else field.default)
    return value


def fingerprint(*values: object) -> str:
    arrays: Arrays = {}
    digest = hashlib.sha256(repr(to_record([_without_source(value) for value in values], arrays)).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))  # type: ignore[arg-type]
    return digest.hexdigest()


def _without_source(value: object) -> object:
    """The same data are the same whichever file they came from."""
    return evolve(value, labels=None) if isinstance(value, Data) else value


def save_fit(path: str | os.PathLike, fitted: Fitted, extras: dict) -> None:
    arrays: Arrays = {}
    parts = {name: getattr(fitted, name) for name in ("model", "data", "groups", "names", "arrays", "settings")}
    content = to_record(parts | extras | {"dtype": fitted.resources.dtype}, arrays)
    write_archive(path, {"format": FORMAT, "version": VERSION, "content": content}, arrays)


def load_fit(path: str | os.PathLike) -> tuple[Fitted, dict]:
    header, arrays = read_archive(path, FORMAT, VERSION)
    try:
        parts = from_record(header["content"], arrays)
        named = {name: parts.pop(name) for name in ("model", "data", "groups", "names", "arrays", "settings")}
        return Fitted(**named, resources=Resources(dtype=parts.pop("dtype"))), parts
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its header does not match its contents ({error!r})") from None

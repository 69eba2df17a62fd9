"""Models, tables and fits as plain records: the saved format."""

import dataclasses
import itertools
import json
import math
import os
from typing import Any

import jax
import numpy as np

from ...bayes.coordinates import Chart
from ...bayes.marginals import Link as PriorLink
from ...bayes.pooling import Population
from ...bayes.prior import Prior, Term
from ...data import Events, Lifetimes
from ...data.claims import Claims
from ...data.groups import Groups
from ...data.table import Column, Conditions, Labels, Measurements, evolve
from ...data.terms import Terms
from ...errors import InputError
from ...fitting.problem import Settings
from ...inference.fitted import Fitted
from ...io.archive import Arrays, read_archive, write_archive
from ...models.base.parameters import Parametric
from ...models.wrappers.link import Link
from ...runtime.jobs import Resources
from ...solvers.driver import STATUS_WORDS
from .catalogue import model_named
from .migrations import VERSION, upgraded

FORMAT = "jaxrel fit"
_PARTS = ("model", "data", "groups", "names", "arrays", "settings")
_RECORDS = {
    each.__name__: each
    for each in (Events, Lifetimes, Labels, Column, Measurements, Conditions, Groups, Settings, Claims, Terms)
} | {each.__name__: each for each in (Prior, Chart, Term, PriorLink, Population)}


class UnknownModel(InputError):
    """The file is sound, but names a class that has not been defined."""


def _fields(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else [each.name for each in dataclasses.fields(kind)]


def to_record(value: object, arrays: Arrays) -> object:
    """JSON for `value`, whose arrays are put into `arrays`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        encoded = [str(each).encode(errors="surrogatepass") for each in value.tolist()]
        ends = np.cumsum([len(each) for each in encoded], dtype=np.int64)
        return {"text": to_record([np.frombuffer(b"".join(encoded), np.uint8), ends], arrays)}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if isinstance(value, Parametric) or type(value) in _RECORDS.values():
        kind = {"model": value.name} if isinstance(value, Parametric) else {"record": type(value).__name__}
        return kind | {"fields": {name: to_record(getattr(value, name), arrays) for name in _fields(type(value))}}
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    if isinstance(value, dict) and not all(isinstance(key, str) for key in value):
        return {"pairs": to_record(list(value.items()), arrays)}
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
    if "text" in record:
        content, ends = from_record(record["text"], arrays)
        content, cuts = content.tobytes(), itertools.pairwise([0, *ends.tolist()])
        return np.array([content[start:stop].decode(errors="surrogatepass") for start, stop in cuts], object)
    if "number" in record:
        return float(record["number"])
    if "pairs" in record:
        return dict(from_record(record["pairs"], arrays))
    if "set" in record:
        return frozenset(from_record(record["set"], arrays))
    fields = {key: from_record(each, arrays) for key, each in record["dict" if "dict" in record else "fields"].items()}
    if "dict" in record:
        return fields
    kind: Any = model_named(record["model"]) if "model" in record else _RECORDS[record["record"]]
    if kind is None:
        raise UnknownModel(
            f"the fit uses {record['model']!r}; import the module that defines it before loading (--plugin)"
        )
    if issubclass(kind, tuple):
        return kind(**fields)
    value = object.__new__(kind)
    for field in dataclasses.fields(kind):
        # A field that a user's model has gained since takes its default.
        known = field.name in fields or field.default is dataclasses.MISSING
        object.__setattr__(value, field.name, fields[field.name] if known else field.default)
    return value


def save_fit(path: str | os.PathLike, fitted: Fitted, extras: dict) -> None:
    for part in fitted.model.parts():
        _check_savable(part)
    arrays: Arrays = {}
    parts = {name: getattr(fitted, name) for name in _PARTS}
    content = to_record(parts | extras | {"dtype": fitted.resources.dtype, "law": fitted.law}, arrays)
    write_archive(path, {"format": FORMAT, "version": VERSION, "content": content}, arrays)


def _check_savable(part: Parametric) -> None:
    """A user's model may hold anything in a static field."""
    if isinstance(vars(part).get("network"), Link):
        raise InputError("a fit with a link cannot be saved; keep its .model.link with eqx.tree_serialise_leaves")
    for name in (each.name for each in dataclasses.fields(part) if each.metadata.get("static")):
        try:
            json.dumps(to_record(getattr(part, name), {}), allow_nan=False)
        except (TypeError, ValueError):
            raise InputError(
                f"cannot save {part.name}: its field {name!r} holds {getattr(part, name)!r}, and only numbers, text, "
                "and tuples or dicts of them can be saved"
            ) from None


def load_fit(path: str | os.PathLike) -> tuple[Fitted, str | None, np.ndarray | None]:
    """The fit, its `by`, and its covariance if that was known."""
    header, arrays = read_archive(path, FORMAT, VERSION)
    try:
        parts = from_record(upgraded(header["content"], header["version"]), arrays)
        resources = Resources(dtype=parts["dtype"])
        fitted = Fitted(**{name: parts[name] for name in _PARTS}, resources=resources, law=parts.get("law"))
        if not _fits_together(fitted, parts["covariance"]):
            raise ValueError("arrays of the wrong shape")
        return fitted, parts["by"], parts["covariance"]
    except UnknownModel:
        raise
    except Exception as error:  # a header can be wrong in any way
        raise InputError(f"{path} is damaged: its header does not match its contents ({error!r})") from None


def _fits_together(fitted: Fitted, covariance: np.ndarray | None) -> bool:
    data, groups, entries = fitted.data, fitted.groups.size, fitted.problem.space.entries
    if isinstance(data, Events):
        columns = [data.gap, data.kind, data.cause, data.row_covariates]
    else:
        columns = [*jax.tree.leaves(evolve(data, terms=None)), *(() if data.terms is None else data.terms.codes)]
    return (
        fitted.values.shape == (groups, entries)
        and all(fitted.arrays[name].shape == (groups,) for name in ("loglik", "status", "failures"))
        and bool(np.isin(fitted.arrays["status"], range(len(STATUS_WORDS))).all())
        and (fitted.law is None or fitted.arrays["draws"].shape[::2] == (groups, entries))
        and (fitted.names is None or len(fitted.names) == groups)
        and (covariance is None or covariance.shape == (groups, entries, entries))
        and fitted.groups.bounds[-1] == data.size
        and all(len(column) == data.rows for column in columns if column is not None)
    )

"""Tables as arguments of a function that `jax.export` serialises."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Hashable

import jax
from jax.tree_util import PyTreeDef, default_registry
from jaxtyping import PyTree

from .table import Labels, evolve


def _digest(labels: Labels) -> str:
    columns = [(name, each.codes.tolist(), each.values.tolist()) for name, each in labels.columns.items()]
    return hashlib.sha256(repr(columns).encode()).hexdigest() if columns else ""


class _ExportedLabels:
    """A table's names do not reach a trace, but its columns may have become constants there, and so must not change."""

    def __init__(self, digest: str) -> None:
        self.digest = digest

    def __eq__(self, other: object) -> bool:
        return self.digest in ("", _digest(other)) if isinstance(other, Labels) else vars(self) == vars(other)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "the columns that it was exported with (those of Events.padded may change)" if self.digest else "any"


def register_for_export(kind: type, example: Callable[[], PyTree]) -> None:
    fields = dataclasses.fields(kind)
    static = [each.name for each in fields if each.metadata.get("static") and each.name != "labels"]

    def serialize(facts: Hashable) -> bytes:
        leaves = [jax.tree.structure(None)] * (len(fields) - len(static) - 1)
        table = PyTreeDef.from_node_data_and_children(default_registry, (kind, facts), leaves).unflatten([])
        known = {name: getattr(table, name) for name in static} | {"labels": _digest(table.labels)}
        return json.dumps(known, default=sorted).encode()

    def deserialize(content: bytes) -> Hashable:
        facts: dict = {name: frozenset(v) if isinstance(v, list) else v for name, v in json.loads(content).items()}
        facts["labels"] = _ExportedLabels(facts["labels"])
        return jax.tree.structure(evolve(example(), **facts)).node_data()[1]  # type: ignore[attr-defined]

    jax.export.register_pytree_node_serialization(
        kind, serialized_name=f"jaxrel.{kind.__name__}", serialize_auxdata=serialize, deserialize_auxdata=deserialize
    )

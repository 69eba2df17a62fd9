"""What makes two runs the same: their inputs, and the code that they run."""

import hashlib
import os

import jax
import numpy as np

from ...data import Data
from ...data.table import evolve
from ...io.archive import Arrays
from ...io.checkpoint import Checkpoint
from ...models.base.parameters import Parametric
from ...runtime import identity
from .records import to_record


def fingerprint(*values: object) -> str:
    """The same data are the same whichever file they came from."""
    arrays: Arrays = {}
    record = to_record([evolve(each, labels=None) if isinstance(each, Data) else each for each in values], arrays)
    digest = hashlib.sha256(identity.ADDRESS.sub("", repr(record)).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))  # type: ignore[arg-type]
    return digest.hexdigest()


def code_stamp(*code: object) -> str:
    """Changes with jaxrel, with JAX, and with the code and settings of these models and functions."""
    leaves = jax.tree.leaves(code, is_leaf=lambda each: isinstance(each, Parametric))
    parts = [part for leaf in leaves if isinstance(leaf, Parametric) for part in leaf.parts()]
    return identity.code_stamp(code, {type(part).__module__.partition(".")[0] for part in parts})


def checkpoint_in(folder: str | os.PathLike | None, inputs: tuple, code: tuple) -> Checkpoint | None:
    return None if folder is None else Checkpoint(folder, fingerprint(*inputs), code_stamp(*code))

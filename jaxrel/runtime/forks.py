"""JAX's threads do not survive a fork, so a child that called compiled code would wait for ever."""

import os

from jax._src import xla_bridge


class _Forks:
    """An object and no dict, because `identity` counts the dicts that code refers to among its inputs."""

    started = orphaned = False


_STATE = _Forks()


def _before() -> None:
    _STATE.started = xla_bridge.backends_are_initialized()


def _in_child() -> None:
    _STATE.orphaned = _STATE.started


def refuse_after_fork() -> None:
    if _STATE.orphaned:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, so compiled code would hang here. Start "
            "workers with multiprocessing.get_context('spawn'); or fit many groups in one call, with by= and workers=."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)

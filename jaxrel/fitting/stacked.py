"""Groups padded to one shape and stacked, on the host or on every device."""

import jax
import numpy as np

from ..data import Events
from ..data.table import Index, Layout
from ..kernels.target import target
from ..solvers.driver import Solver
from ..solvers.em import AcceleratedEM
from .batch import Batch, advance, prepare_lane
from .problem import Problem
from .program import SMALL, WHOLE, Program, chunk_width, on_devices, program
from .turns import TURN_WIDTH, TURNS, Rota, runs_of

CALL_CELLS = 1 << 16  # over all the chunks of one call
BRIEF_CELLS = 32  # so short a lane spends more on waiting for many neighbours than it gains from them


class StackedBatch(Batch):
    def __init__(
        self, problem: Problem, stacks: tuple, layouts: tuple[Layout, ...], threads: int = 1, lanes: int = 1
    ) -> None:
        groups = len(stacks[0][0])
        self.cells = sum(
            stack[0].shape[1] * max(layout.length, layout.steps * layout.width)
            for stack, layout in zip(stacks, layouts, strict=True)
        )
        # One width for all of a batch's work, so that each program is compiled once.
        width = chunk_width(groups, lanes, self.cells, layouts[0])
        if problem.skeleton.integrates and not target().accelerator:
            width = len(target().devices)
        super().__init__(problem, layouts, groups, width, threads)
        whole = self.cells <= SMALL and not layouts[0].common
        prepare = program(prepare_lane, problem, layouts, whole=whole, hasty=layouts[0].common)
        if (
            layouts[0].common
            and not target().resident
            and problem.space.size
            and not problem.for_residuals
            and not prepare.known(None, None, self._take(stacks, np.zeros(self.width, int)))
        ):
            self._compile_newton_ahead(stacks)
        # Residuals are taken once, so their program prepares its own blocks.
        self.sample = stacks if problem.for_residuals else self.map(prepare, None, None, stacks)
        if target().resident:  # with room for more groups, so that waves of about one size share their programs
            padded = self._take(self.sample, np.minimum(np.arange(self.room), self.groups - 1))
            self.sample = jax.device_put(padded, on_devices(WHOLE))

    @property
    def room(self) -> int:
        return max(self.width if self.layouts[0].common else 1, 1 << (self.groups - 1).bit_length())

    def _compile_newton_ahead(self, stacks: tuple) -> None:
        """It takes longest, and every small job needs it, for its standard errors if not before."""
        sample = jax.tree.map(lambda v: np.zeros((self.width, *v.shape), v.dtype), self._shape_of_sample(stacks))
        function, shared, work = self._newton_call()
        function.ahead(shared, sample, work)

    def _map_light(self, function: Program, shared: object, groups: Index, lanes: np.ndarray, width: int) -> np.ndarray:
        def take(places: np.ndarray) -> tuple[object, np.ndarray]:
            return self._take(self.sample, groups[places]), lanes[places]

        if 2 * width * self.cells <= CALL_CELLS and not target().resident and not self.layouts[0].common:
            narrow, each = min(width, TURN_WIDTH) if self.cells <= BRIEF_CELLS else width, np.arange(len(lanes))
            rota = Rota(min(TURNS, CALL_CELLS // (narrow * self.cells)), narrow)
            if function.within_memory(*rota.arguments(shared, lambda places: self._like(places, lanes), each[:1])):
                size = narrow * min(rota.room, -(-len(lanes) // (narrow * self.threads)))
                return self._joined(lambda run: rota.call(function, shared, take, run), runs_of(size, each))
        return self.map(function, shared, groups, lanes, width)

    def _like(self, places: np.ndarray, lanes: np.ndarray) -> tuple[object, np.ndarray]:
        """The shapes of the samples and lanes at these `places`."""
        return jax.tree.map(
            lambda v: jax.ShapeDtypeStruct((*places.shape, *v.shape[1:]), v.dtype), (self.sample, lanes)
        )

    def _advancing(self, solver: Solver, alone: bool = False) -> Program:
        # A common layout is long for the sake of others: only a recursion over its rows gains from being one unit.
        small = (
            self.problem.skeleton.reads is Events if self.layouts[0].common else self.width > 1 and self.cells <= SMALL
        )
        whole = isinstance(solver, AcceleratedEM) or (small and not alone)
        return program(advance, self.problem, solver, whole=whole)

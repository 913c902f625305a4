"""The blocks of a program as functions of one memory, which holds all that passes between them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Var

from ..kernel import block_kernel
from .blocks import Block, Graph
from .memory import Slot, cells, in_a_row, is_plain

#: An input with more numbers than this, such as a constraint's data, stays a buffer of its own.
_LARGE = 4096
#: The most scalars, and the most vectors, that XLA computes in the kernel that joins them.
_SCALARS, _VECTORS = 32, 8


class Machine:
    """A graph with a slot for each value that outlives its block.

    The first cell of the memory says where to go on: at that block, or if it is negative, at its
    complement once the host has replied. The reply is put next.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.passed = [
            v for v in graph.inputs if v.aval.size > _LARGE or not is_plain(v.aval.dtype)
        ]
        self._index = {block: index for index, block in enumerate(graph.blocks)}
        self._reads = {block: set(block.uses()) - set(block.makes()) for block in graph.blocks}
        shared = set().union(*self._reads.values())
        replies = [slot for block in graph.blocks for slot in reply_slots(block)]
        self.reply_size = max([1, *(slot.stop for slot in replies)])
        # Each block stores a single stretch, which ends with its successor. The first to
        # write some values lays them out; any other writes the same, a loop's state or a branch's
        # results, and nothing else.
        stored = dict.fromkeys(v for v in graph.inputs if v not in self.passed)
        self._writes: dict[Block, list[Any]] = {}
        self._ends: dict[Any, Any] = {}
        for block in graph.blocks:
            own = {v: v for v in sorted(block.makes(), key=_size) if v in shared}
            writes = own | {v: block.moves[v] for v in sorted(block.moves, key=lambda v: -_size(v))}
            end = self._ends.setdefault(_owner(block), Var(jax.core.ShapedArray((2,), np.int32)))
            self._writes[block] = list(writes.values())
            stored |= dict.fromkeys([*writes, end])
        self.slots = dict(
            zip(stored, in_a_row(self.reply_size + 1, [v.aval for v in stored]), strict=True)
        )
        self._jaxprs = {block: self._jaxpr(block) for block in graph.blocks}

    def step(
        self, part: Sequence[int], kernels: bool, memory: Array, words: Array, *passed: Array
    ) -> Array:
        """Run the blocks of `part`, until one suspends or leaves it; as single `kernels` or not."""
        reply = lax.bitcast_convert_type(words, np.float64)
        memory = lax.dynamic_update_slice(memory, reply, (1,))
        known = self.graph.constants | dict(zip(self.passed, passed, strict=True))

        def visit(index: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # A loop, since XLA would copy the whole memory in each branch of a `switch`.
            run = functools.partial(self._run, self.graph.blocks[index], known, kernels)
            return lax.while_loop(lambda now: now[0] == index, lambda now: run(now[1]), state)

        def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
            for index in part:
                state = visit(index, state)
            return state

        def inside(state: tuple[Array, Array]) -> Array:
            return functools.reduce(lax.bitwise_or, (state[0] == index for index in part))

        place = memory[0].astype(np.int32)
        place, memory = lax.while_loop(inside, sweep, (lax.max(place, ~place), memory))
        return lax.dynamic_update_slice(memory, cells(place), (0,))

    def _run(
        self, block: Block, known: dict[Any, Any], kernels: bool, memory: Array
    ) -> tuple[Array, Array]:
        """The block's successor, and the memory with its stretch stored."""
        compute = functools.partial(self._stretch, block, known)
        if kernels and self._reads[block].isdisjoint(self.passed):
            # Apart, its kernels would be dealt out to threads, whose waking doubles a step's time.
            stretch = block_kernel(compute, memory, self._jaxprs[block])
        else:
            stretch = compute(memory)
        end = self.slots[self._ends[_owner(block)]]
        memory = lax.dynamic_update_slice(memory, stretch, (end.stop - len(stretch),))
        # Every read comes before the write or after it, so XLA needs no copy of the memory.
        memory = lax.optimization_barrier(memory)
        return memory[end.start].astype(np.int32), memory

    def _stretch(self, block: Block, known: dict[Any, Any], memory: Array) -> Array:
        def fetch(atom: Any) -> Any:
            dtype = atom.aval.dtype
            if isinstance(atom, Literal):
                return jnp.asarray(atom.val, dtype)
            if atom not in values:
                if (free := self.graph.free.get(atom)) is not None:
                    values[atom] = free.primitive.bind(*map(fetch, free.invars), **free.params)
                elif atom in known:
                    values[atom] = jnp.asarray(known[atom], dtype)
                else:
                    values[atom] = self.slots[atom].load(memory)
            return values[atom]

        pairs = zip(block.received, reply_slots(block), strict=True)
        values = {variable: slot.load(memory[1:]) for variable, slot in pairs}
        jaxpr = self._jaxprs[block]
        results = jax.core.eval_jaxpr(jaxpr, [], *map(fetch, jaxpr.invars))
        values.update(zip(jaxpr.outvars, results, strict=True))
        selector = None if block.selector is None else fetch(block.selector)
        # The last cell makes sure that a kernel reads its argument.
        end = [self._successor(block, selector), memory[0]]
        return _joined([*map(fetch, self._writes[block]), *end])

    def _jaxpr(self, block: Block) -> Any:
        """The block's operations, which give what it stores or branches on."""
        made = {variable for equation in block.equations for variable in equation.outvars}
        operands = (atom for equation in block.equations for atom in equation.invars)
        inputs = list(dict.fromkeys(a for a in operands if isinstance(a, Var) and a not in made))
        needed = (*self._writes[block], block.selector)
        outputs = list(dict.fromkeys(a for a in needed if isinstance(a, Var) and a in made))
        effects = frozenset().union(*(equation.effects for equation in block.equations))
        return Jaxpr([], inputs, outputs, block.equations, effects, self.graph.debug_info)

    def _successor(self, block: Block, selector: Array | None) -> Array:
        targets = [self._index[target] for target in block.targets] or [~len(self._index)]
        if block.topic is not None:
            targets.append(~targets[0])
        choices = [np.int32(target) for target in targets]
        return jnp.asarray(choices[0]) if selector is None else lax.select_n(selector, *choices)


def _joined(arrays: list[Array]) -> Array:
    """The cells of the arrays, end to end.

    Each operand of a plain `concatenate` would be a kernel, and kernels are what takes long to
    compile. So neighbours of one size are first put together in a way that XLA fuses.
    """
    pieces = []
    for size, alike in itertools.groupby(map(cells, arrays), len):
        group, most = list(alike), _SCALARS if size == 1 else _VECTORS
        for first in range(0, len(group) if size else 0, most):
            rows = group[first : first + most]
            if size > 1:
                pieces.append(lax.concatenate([row[None] for row in rows], 0).ravel())
                continue
            place, piece = lax.iota(np.int32, len(rows)), jnp.broadcast_to(rows[0], len(rows))
            for index, row in enumerate(rows[1:], 1):
                piece = lax.select(place == index, jnp.broadcast_to(row, len(rows)), piece)
            pieces.append(piece)
    return lax.concatenate(pieces, 0)


def _size(variable: Any) -> int:
    return int(variable.aval.size)


def reply_slots(block: Block) -> list[Slot]:
    """Where the host puts the reply that a block receives."""
    return in_a_row(0, [variable.aval for variable in block.received])


def _owner(block: Block) -> Any:
    """What is the same for the blocks that store the same stretch."""
    return next(iter(block.moves), block)

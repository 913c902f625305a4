"""Stepping a resumable program from Python."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.arrays import PyTree
from ..cache import quietly
from .resumable import Resumable

#: A checkpoint is due after these seconds, if that is this many times what the last one took.
_INTERVAL, _THRIFT = 0.1, 50


class Unprepared(Exception):
    """Something must be compiled first. Call `prepare`, and then try again."""

    def __init__(self, prepare: Callable[[], None]) -> None:
        self.prepare = prepare


class _Journal(NamedTuple):
    """A copy of the memory, and the steps since."""

    checkpoint: np.ndarray
    before: int  # the steps up to it
    since: list[tuple[int, np.ndarray, bool]]  # each one's part and reply, and if that is real
    due: float


class Run:
    """One execution of a resumable program.

    A step consumes the old memory, and Ctrl-C can come before the new one is in hand. So the run
    keeps a journal, from which `recover` makes it again.
    """

    def __init__(self, program: Resumable, numbers: list[Any], memory: Any = None) -> None:
        """Begin, or go on from the `snapshot` of a run with the same numbers."""
        self._program, self._layout = program, program.layout
        self._debugging = debugging()
        inputs = list(zip(self._layout.inputs, numbers, strict=True))
        if memory is None:
            memory = np.zeros(self._layout.size)
            for slot, number in inputs:
                if slot is not None:
                    slot.write(memory, number)
        self._passed = [self._put(number) for slot, number in inputs if slot is None]
        self._journal = _Journal(memory, 0, [], time.monotonic() + _INTERVAL)
        self._memory, self._place = self._put(memory.copy()), 0

    @property
    def steps(self) -> int:
        """A number that rises with each step, and so names the present stop."""
        return self._journal.before + len(self._journal.since)

    def wait(self) -> tuple[Hashable, list[np.ndarray]]:
        """The topic and the message of the next stop. It may raise `Unprepared`."""
        layout = self._layout
        while (place := int((memory := np.asarray(self._memory))[0])) >= 0:
            del memory  # XLA would copy a buffer that NumPy still views
            part = layout.part_of[place]
            if self._program.steps[part] is None:
                raise Unprepared(functools.partial(self._program.prepare, part))
            self._advance(part, np.zeros(layout.reply_sizes[part]), False)
        if (now := time.monotonic()) > self._journal.due:
            checkpoint = memory.copy()
            due = now + max(_INTERVAL, _THRIFT * (time.monotonic() - now))
            self._journal = _Journal(checkpoint, self.steps, [], due)
        self._place, stop = place, layout.stops[place]
        return stop.topic, [slot.read(memory) for slot in stop.message]

    def reply(self, *values: Any) -> None:
        """Answer the stop that was waited for, and go on."""
        part = self._layout.part_of[~self._place]
        reply = np.zeros(self._layout.reply_sizes[part])
        for slot, value in zip(self._layout.stops[self._place].reply, values, strict=True):
            slot.write(reply, value)
        self._advance(part, reply, True)

    def recover(self) -> None:
        """Make the run usable after an exception, wherever that was raised."""
        self._memory = self._put(self._journal.checkpoint.copy())
        for part, words, _ in self._journal.since:
            self._step(part, words)

    def rewind(self) -> bool:
        """Go back to the stop that was last answered, if there is one."""
        answers = [index for index, (*_, real) in enumerate(self._journal.since) if real]
        if answers:
            del self._journal.since[answers[-1] :]
            self.recover()
        return bool(answers)

    def snapshot(self) -> np.ndarray:
        return np.array(self._memory)

    def outputs(self) -> PyTree:
        """What the program returned, as NumPy arrays, once the topic is None."""
        return self._layout.outputs.unflatten(self.wait()[1])

    def _advance(self, part: int, reply: np.ndarray, real: bool) -> None:
        # The reply crosses as raw words, which keep their digits where x64 is off.
        words = reply.view(np.uint32).reshape(-1, 2)
        self._journal.since.append((part, words, real))
        self._step(part, words)

    def _step(self, part: int, words: np.ndarray) -> None:
        step = self._program.steps[part]
        if self._debugging:
            step = functools.partial(plainly, step)
        self._memory = step(self._memory, words, *self._passed)

    def _put(self, array: Any) -> Any:
        with jax.enable_x64(True):
            return quietly(jax.device_put, array, self._program.home)


def debugging() -> bool:
    """Whether one of JAX's debugging modes is on."""
    return bool(
        jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"]
    )


def plainly(compiled: Any, *args: Any) -> Any:
    """A call without those modes, which stay on for a black box."""
    with jax.disable_jit(False):
        return quietly(compiled, *args)

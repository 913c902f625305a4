"""Ask and tell, for objectives that are evaluated somewhere else."""

import dataclasses
import math
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import assign, enforce, float_dtype, is_traced, real, settings, static, whole
from ..core.result import Result
from ..core.status import Status
from ..defaults.few_calls import MOST_ROWS, plan_for
from ..domains import values as shown
from ..domains.choice import Choice
from ..domains.declare import Integer, Simplex, Unbounded
from ..domains.product import parts_of
from ..methods.sampling.generation import usual_population
from ..staging.cache import quietly
from ..tasks.constraints import as_constraints
from ..tasks.inputs import as_budget, as_key, as_optional_number, as_starts
from . import functions, search_file, search_rebuild, search_table
from .black_box import rounded
from .functions import copied
from .search_steps import SearchState, Steps
from .search_table import INSIDE, Evaluations


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SearchResult(Result):
    """A `Result` whose advice suits a search that tests no point."""

    @property
    def message(self) -> str:
        text = super().message
        if np.ndim(self.status):
            return text
        if self.status == Status.STALLED:
            return (
                "The search has settled, and x is the best point seen. A Search does not test x "
                "for optimality: js.minimize with x0=x and method=js.LocalDescent() does."
            )
        if self.status == Status.INFEASIBLE and np.isnan(self.fun):
            return (
                "Every run with a value lies outside the domain. x is the domain's nearest point "
                "to the best of them, and has not been evaluated."
            )
        return text


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """A derivative-free search that asks for points and is told their values.

    If `max_evals` is small for the dimension it is the surrogate search of the default for black
    boxes, and otherwise its evolution. Its steps are pure functions of a state, which is a
    pytree, so they run under `jit` and `vmap`.

    Args:
        domain: As for `minimize`.
        batch_size: The points in each `ask`; by default 4 + 3 ln n for n variables.
        maximize: Search for the greatest value.
        max_evals: The search is done when another batch would exceed this. All that is told counts.
        f_target: The search is done at a value this good, and until then only by `max_evals`.
        constraints: As for `minimize`. The search evaluates them itself.
        noisy: Spend the last of `max_evals` on repeats of one point, and report their mean.

    >>> search = js.Search(js.Box([-5, -5], 5), max_evals=400)
    >>> state = search.init(key=0)
    >>> while not search.done(state):
    ...     state = search.tell(state, [np.sum((x - 1) ** 2) for x in np.array(search.ask(state))])
    >>> search.result(state).x.round(1).tolist()
    [1.0, 1.0]
    """

    domain: PyTree
    _: dataclasses.KW_ONLY
    batch_size: int = static(None)
    maximize: bool = static(False)
    max_evals: Any = None
    f_target: Any = None
    constraints: Any = static(())
    noisy: bool = static(False)
    _steps: Steps = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        batch = usual_population(self._size) if self.batch_size is None else self.batch_size
        for name in ("maximize", "noisy"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r:.60}.")
        assign(
            self,
            domain=copied(self.domain),
            batch_size=whole("batch_size", batch),
            maximize=bool(self.maximize),
            max_evals=as_budget(self.max_evals),
            f_target=copied(as_optional_number("f_target", self.f_target)),
            constraints=as_constraints(self.constraints),
            noisy=bool(self.noisy),
        )
        assign(self, _steps=copied(self._prepared()))
        enforce(self._steps.rules())

    def init(self, key: Any = 0, x0: Any = None) -> SearchState:
        """The first state. The first point asked for is `x0`, or else the domain's centre."""
        start = copied(as_starts(x0, self.domain))
        if start is not None and len(jax.tree.leaves(start)[0]) != 1:
            raise ValueError(
                "x0 must be one start, not a stack. For several searches use jax.vmap."
            )
        state = self._steps.begin(as_key(copied(key)), start)
        state = state._replace(table=self._empty_table())
        return self._steps.refill(state, np.zeros(self.batch_size, bool))

    def ask(self, state: SearchState) -> PyTree:
        """The `batch_size` points that await values: x, with a new first axis on each array.

        Each stays until it is told. The newest come first.
        """
        return self._shown(self._steps.decode(self._checked(state).start, state.pending))

    def tell(self, state: SearchState, values: Any, x: PyTree = None) -> SearchState:
        """The next state, given the values at `ask(state)` in order. NaN marks a failed run.

        With `x`, one point or a stack of any length, the values are those at `x`. Each point that
        was asked for makes room for one new point, and any other renews the whole batch. A point
        outside the domain is learned from, but is never the result.
        """
        self._checked(state)
        values, batch = copied(self._as_values(values, x is None)), self.batch_size
        if not len(values):
            return state
        points = None if x is None else self._as_points(x, len(values))
        state = state._replace(table=self._with_room(state.table, len(values)))
        waiting: Any = np.full(batch, x is not None)
        slots: Any = np.arange(batch, dtype=np.int32)
        strangers: Any = np.False_
        for first in range(0, len(values), batch):
            told = self._told(state, values, points, first)
            if points is not None:
                slots, waiting, strange = self._steps.match(_bare(state), waiting, told)
                strangers |= strange
            table = search_table.append(state.table, told)
            state = self._steps.absorb(self._needed(state._replace(table=table)), told, slots)
            state = state._replace(table=table)
        return self._steps.refill(state, waiting & ~strangers)

    def done(self, state: SearchState) -> Array:
        """Whether the search has settled, reached `f_target` or spent `max_evals`.

        This is advice: a search that is done can still be asked and told.
        """
        return self._steps.done(self._needed(self._checked(state)))

    def result(self, state: SearchState) -> Result:
        """The best point so far inside the domain.

        It is not tested for optimality. So it is a success only at `f_target`, or when every
        feasible point of a finite domain has been told.
        """
        result = self._steps.result(self._needed(self._checked(state)))
        x, restart_x = self._shown(result.x), self._shown(result.restart_x)
        return SearchResult(**vars(result) | {"x": x, "restart_x": restart_x})

    def table(self, state: SearchState) -> search_table.Table:
        """Every evaluation in the order told, as a dict of NumPy columns with `x` and `fun`."""
        table = self._single("table", state).table
        length = int(table.length)
        if length < int(state.nfev):
            warnings.warn(
                f"The table holds {length} of {state.nfev} evaluations. It cannot grow inside jit "
                "or vmap, and a file of version 1 kept only the best.",
                RuntimeWarning,
                stacklevel=2,
            )
        feasible = None
        if self._steps.bounds is not None or np.any(np.asarray(table.place)[:length] != INSIDE):
            feasible = np.array(self._steps.feasible(state.start, table))[:length]
        columns = self._steps.unflatten(state.start, table.x), table.fun, table.constraints
        x, fun, constraints = jax.tree.map(lambda a: np.array(a)[:length], columns)
        return search_table.Table(shown.as_objects(self.domain, x), fun, constraints, feasible)

    def save(self, path: str | os.PathLike[str], state: SearchState) -> None:
        """Write `state` to `path`, atomically: a save that fails leaves the old file as it was.

        It raises ValueError sooner than wipe out evaluations that another process has saved there.
        """
        if isinstance(path, SearchState):
            raise TypeError("save takes the path first: search.save(path, state).")
        steps, table = self._steps, self._single("save", state).table
        result, told = steps.result(self._needed(state)), steps.unflatten(state.start, table.x)
        state = jax.device_get(state)
        table = search_table.resized(state.table, length := int(table.length))
        record = search_file.Record(
            told=jax.tree.map(lambda leaf: np.asarray(leaf)[:length], told),
            values=table.fun,
            constraints=table.constraints,
            nfev=state.nfev,
            asked=steps.decode(state.start, state.pending),
            x=result.x,
            fun=np.asarray(result.fun),
            constraints_at_x=state.best.constraints,
            start=jax.tree.map(lambda leaf: leaf[0], state.start),
            repeats_from=state.repeats_from,
        )
        search_file.save(path, self._settings, record, state._replace(table=table))

    def load(self, path: str | os.PathLike[str]) -> SearchState:
        """The search that was saved at `path`, by this release or an earlier one.

        Bounds, the constraints' limits, `batch_size`, `max_evals` and `f_target` may differ, and a
        `Choice` may have more options. A damaged, newer or foreign file raises ValueError.
        """
        contents = search_file.load(path, self._settings)
        length = len(contents.record.values)
        like = self._steps.begin(as_key(0), None)._replace(table=self._empty_table())
        blank = jax.tree.map(lambda a: np.empty((length, *a.shape[1:]), a.dtype), like.table[:-1])
        state = contents.state_like(like._replace(table=Evaluations._make([*blank, like.nfev])))
        if state is None:
            return search_rebuild.rebuilt(self._steps, contents.record, not contents.same_limits)
        rows = search_table.room_for(length, self.max_evals, self._size + 1)
        state = state._replace(table=search_table.resized(state.table, rows))
        return quietly(jax.device_put, state)  # type: ignore[no-any-return]

    @property
    def _settings(self) -> search_file.Settings:
        given = (getattr(self, name) for name in search_file.Settings._fields[1:])
        return search_file.Settings(self._steps.bounds, *given)

    @property
    def _size(self) -> int:
        return sum(math.prod(part.shape) for part in parts_of(self.domain)[0])

    def _prepared(self) -> Steps:
        parts, dtype = parts_of(self.domain)[0], float_dtype(self.domain)
        enforce(part._exact_in(dtype) for part in parts if isinstance(part, Integer))
        if self.noisy and self.max_evals is None:
            raise ValueError("noisy=True needs max_evals, whose last share goes to repeats.")
        plan = plan_for(self.domain, self.max_evals, self.batch_size)
        rows = plan.rows if plan else MOST_ROWS if self.noisy else None
        calls, bounds = quietly(functions.prepare_constraints, self.domain, self.constraints)
        finite = all(isinstance(part, Integer | Choice) for part in parts)
        domain = shown.indexed(self.domain)
        return Steps(
            *(domain, calls, bounds, self.max_evals, self.f_target),
            batch=self.batch_size,
            sign=-1 if self.maximize else 1,
            rows=rows,
            noisy=self.noisy,
            reads_table=finite or rows is not None or bounds is not None,
            dtype=dtype,
        )

    def _checked(self, state: Any) -> SearchState:
        if not isinstance(state, SearchState):
            raise TypeError(f"state must come from init, tell or load, not be {state!r:.60}.")
        found = state.pending.shape[-2:], state.pending.dtype, state.best.constraints.shape[-1]
        if found != ((self.batch_size, self._size), self._steps.dtype, self._steps.width):
            raise ValueError(
                "state belongs to a Search of another domain, batch_size, precision or constraints."
            )
        return state

    def _single(self, name: str, state: Any) -> SearchState:
        if is_traced(self._checked(state), self):
            raise TypeError(f"{name} needs concrete values: call it outside jit and vmap.")
        if np.ndim(state.nfev):
            raise ValueError(
                f"{name} takes one state, not a batch: jax.tree.map(lambda a: a[i], state)."
            )
        return state

    def _needed(self, state: SearchState) -> SearchState:
        return state if self._steps.reads_table else _bare(state)

    def _shown(self, x: PyTree) -> PyTree:
        """x with its integers and options."""
        if not shown.has_discrete(self.domain):
            return x
        if not is_traced(x, self.domain):
            return quietly(shown.as_objects, self.domain, x)
        if (choice := shown.objects_in(self.domain)) is not None:
            raise TypeError(
                f"Choice's options {choice.options!r:.60} are not all numbers, so x inside jit or "
                "vmap cannot hold them. Call this outside, or choose an index with js.Integer."
            )
        return shown.as_arrays(self.domain, x)

    def _empty_table(self) -> Evaluations:
        rows = search_table.room_for(0, self.max_evals, self._size + 1)
        return Evaluations.empty(rows, self._size, self._steps.width, self._steps.dtype)

    def _with_room(self, table: Evaluations, more: int) -> Evaluations:
        if is_traced(table) or (length := int(table.length) + more) <= len(table.fun):
            return table
        rows = search_table.room_for(length, self.max_evals, self._size + 1)
        return search_table.resized(table, rows)

    def _as_values(self, values: Any, asked: bool) -> Any:
        try:
            values = real("values", values)
        except TypeError:
            raise TypeError("values must be real numbers; give NaN for a failed run.") from None
        shape, count = np.shape(values), self.batch_size if asked else np.size(values)
        if shape not in ((count,), (count, 1)) and (shape, count) != ((), 1):
            points = f"the {count} points asked for" if asked else "the points in x"
            raise ValueError(
                f"values must hold one number for each of {points}, not shape {shape}. "
                "Give NaN for a failed run, or say with x= which points the values are for."
            )
        if is_traced(values):
            return values.astype(self._steps.dtype).reshape(-1)
        return rounded("values", np.asarray(values), self._steps.dtype).reshape(-1)

    def _as_points(self, x: PyTree, count: int) -> PyTree:
        parts, structure = parts_of(self.domain)
        try:
            stack = as_starts(x, structure.unflatten(map(self._unlimited, parts)))
        except (TypeError, ValueError) as error:
            message = str(error).replace(", or leave x0 out", "").replace("x0", "x")
            message = message.replace(" between an Integer's lower and upper", " for an Integer")
            message = message.replace(", or clip it", "")
            raise type(error)(message.replace("one start", "one point")) from None
        if (rows := len(jax.tree.leaves(stack)[0])) != count:
            raise ValueError(f"x holds {rows} points, but there are {count} values.")
        for part, leaf in zip(parts, jax.tree.leaves(stack), strict=True):
            if isinstance(part, Simplex) and not is_traced(part, leaf):
                sums, size = np.asarray(leaf).sum(-1), np.abs(np.asarray(leaf)).sum(-1)
                if np.any(np.abs(sums - part.total) > np.maximum(size, abs(part.total)) / 2):
                    raise ValueError(
                        f"x holds weights that do not sum to anything like the simplex's total, "
                        f"{part.total:g}. Give them in its units."
                    )
        xp = jnp if is_traced(stack) else np
        return jax.tree.map(lambda leaf: xp.array(leaf, self._steps.dtype), stack)

    def _unlimited(self, part: Any) -> Any:
        """A part of the same kind and shape that holds any run."""
        if isinstance(part, Choice):
            return part
        zeros, most = np.zeros(part.shape, self._steps.dtype), np.finfo(self._steps.dtype).nmant + 1
        if isinstance(part, Integer):
            return Integer(zeros - 2.0**most, 2.0**most)
        return Unbounded(zeros)

    def _told(self, state: SearchState, values: Any, x: PyTree, first: int) -> Evaluations:
        """A batch of what is told, from row `first` on, with the values of its constraints."""
        steps, length = self._steps, min(self.batch_size, len(values) - first)
        rows = np.minimum(first + np.arange(self.batch_size), len(values) - 1)
        if x is None:
            xs, *located = steps.asked(state.start, state.pending)
        else:
            xs, *located = steps.locate(state.start, jax.tree.map(lambda leaf: leaf[rows], x))
        constraints: Any = np.zeros((self.batch_size, 0), steps.dtype)
        if steps.calls:
            given, wanted = [c.fun for c in self.constraints], np.arange(self.batch_size) < length
            columns = functions.values_at(self.domain, given, steps.calls, xs, wanted)
            constraints = quietly(jnp.concatenate, columns, 1)
        return Evaluations._make([*located, values[rows], constraints, np.int32(length)])


def _bare(state: SearchState) -> SearchState:
    return state._replace(table=None)

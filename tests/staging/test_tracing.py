"""A solve sees its functions as they are now, and compiles only for a new computation."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiles import compilations
from jax.scipy.sparse import linalg as sparse

import jaxopt_simplex as js
from jaxopt_simplex.staging.tracing import trace, with_rules

#: What is cached does not depend on the method, and this one compiles soonest.
QUICK = js.GradientPolish()


def least(fun, *args):
    return float(js.minimize(fun, js.Box(0, 1), args=args, method=QUICK).x)


def gap(x, centre):
    return jnp.sum((x - centre) ** 2)


@dataclasses.dataclass
class Settings:
    centre: float


def test_whatever_changes_between_calls_is_seen_and_compiles_nothing():
    table, large, settings, frame = (
        {},
        np.zeros(10_000),
        Settings(0),
        pd.DataFrame({"c": [0.0] * 3}),
    )
    ways = {
        "a dict": lambda: least(lambda x: gap(x, table["centre"])),
        "a large array": lambda: least(lambda x: gap(x, large) / 1e4),
        "a partial": lambda: least(lambda x: table["partial"](x)),
        "a jitted function": lambda: least(lambda x: table["jitted"](x)),
        "a dataclass": lambda: least(lambda x, given: gap(x, given.centre), settings),
        "a DataFrame": lambda: least(lambda x, given: gap(x, given["c"].to_numpy()), frame),
        "a batch": lambda: js.batch(lambda a: a * table["centre"] + large[:2].sum() * 0)(
            np.ones(2)
        )[0],
    }
    for turn, centre in enumerate((0.25, 0.6, 1.0, 0.0)):
        large[:] = settings.centre = frame["c"] = table["centre"] = centre
        table["partial"] = functools.partial(gap, centre=centre)
        table["jitted"] = jax.jit(functools.partial(gap, centre=np.full(2, centre)))
        with compilations() as compiled:
            found = {name: solve() for name, solve in ways.items()}
        assert found == pytest.approx(dict.fromkeys(ways, centre), abs=1e-4)
        assert bool(compiled) == (turn == 0)


def test_a_jitted_function_is_seen_as_jax_sees_it():
    table = {"shift": np.zeros(2)}
    fun = jax.jit(lambda x, centre, n: gap(x, centre / n + table["shift"]), static_argnums=2)
    plain = jax.jit(lambda x, centre: gap(x, centre + table["shift"]))
    found = [least(plain, 0.2), least(plain, 0.4), least(fun, 0.4, 1), least(fun, 0.4, 2)]
    table["shift"] = np.full(2, 0.1)
    found.append(least(plain, 0.4))
    plain.clear_cache()
    assert [*found, least(plain, 0.4)] == pytest.approx([0.2, 0.4, 0.4, 0.2, 0.4, 0.5], abs=1e-4)


def test_a_number_inside_a_loop_or_an_exponent_is_seen():
    for power, step in [(2.0, 0.1), (2.0, 0.2), (3.0, 0.2)]:

        def fun(x, power=power, step=step):
            return x**power - jax.lax.fori_loop(0, 3, lambda _, total: total + step * x, 0 * x)

        assert least(fun) == pytest.approx((3 * step / power) ** (1 / (power - 1)), abs=1e-4)


def test_a_derivative_rule_that_closes_over_new_data_is_seen():
    for centre in (np.full(2, 0.2), np.full(2, 0.8)):

        @jax.custom_vjp
        def fun(x, centre=centre):
            return gap(x, centre)

        def forward(x, _, centre=centre):
            return gap(x, centre), x

        fun.defvjp(forward, lambda x, bar, centre=centre: (2 * bar * jnp.sum(x - centre), None))
        assert least(fun) == pytest.approx(centre[0], abs=1e-4)


def test_a_callback_belongs_to_its_own_call():
    def watched():
        seen = []

        def fun(x):
            jax.debug.callback(lambda x: seen.append(x), x)
            return gap(x, 0.3)

        return fun, seen

    (first, early), (second, late) = watched(), watched()
    least(first)
    with compilations() as compiled:
        least(first)
    least(second)
    jax.effects_barrier()
    assert compiled == [] and len(early) == 2 * len(late) > 0


def test_a_second_black_box_of_one_shape_compiles_nothing():
    assert least(js.black_box(lambda x: (x - 0.2) ** 2)) == pytest.approx(0.2, abs=1e-4)
    with compilations() as compiled:
        assert least(js.black_box(lambda x: np.cosh(x - 0.7))) == pytest.approx(0.7, abs=1e-4)
    assert compiled == []


@pytest.mark.parametrize("check", [jax.debug_nans, jax.check_tracer_leaks])
def test_jaxs_own_checks_pass_a_valid_solve(check):
    def solve(centre):
        return js.minimize(lambda x: gap(x, centre), js.Box(0, 1), method=QUICK, history=True).x

    with check(True):
        assert solve(0.3) == pytest.approx(0.3, abs=1e-4)
        assert jax.grad(solve)(0.3) == pytest.approx(1)
        assert jax.jit(js.batch(solve))(jnp.array([0.3]))[0] == pytest.approx(0.3, abs=1e-4)


def test_rules_that_differ_only_in_what_they_say_of_args():
    def slopes(factor):
        @jax.custom_vjp
        def fun(x, centre):
            return gap(x, centre) + centre

        def backward(saved, bar):
            miss = 2 * (saved[0] - saved[1])
            return bar * miss, bar * (factor - miss)

        fun.defvjp(lambda x, centre: (gap(x, centre) + centre, (x, centre)), backward)
        return jax.grad(lambda c: js.minimize(fun, js.Box(0, 1), args=c, method=QUICK).fun)(0.3)

    assert [slopes(1.0), slopes(5.0)] == pytest.approx([1, 5], abs=1e-4)


def same_program(first, second, arg=None):
    """Whether a solve would take the two functions of (x, arg) for one."""
    x, found = jax.ShapeDtypeStruct((2,), float), []

    def note(arg):
        found.extend(with_rules(trace("fun", f, x, (arg,)), x).program for f in (first, second))

    note(np.ones(2)) if arg is None else jax.make_jaxpr(note)(arg)
    return found[0] == found[1]


@pytest.mark.parametrize("function", [jnp.square, jax.nn.relu])
@pytest.mark.parametrize("by_defjvps", [False, True])
def test_a_users_rule_on_one_of_jaxs_functions(function, by_defjvps):
    def ruled(factor):
        own = jax.custom_jvp(function)
        if by_defjvps:
            own.defjvps(lambda change, _, x: factor * x * change)
        else:
            own.defjvp(lambda x, change: (function(*x), factor * x[0] * change[0]))
        return lambda x, _: own(x).sum()

    assert same_program(ruled(2.0), ruled(2.0)) and not same_program(ruled(2.0), ruled(3.0))


def test_rules_that_differ_only_in_their_own_derivatives():
    def ruled(factor):
        slope, square = jax.custom_jvp(lambda x: 2 * x), jax.custom_jvp(lambda x: x * x)
        slope.defjvps(lambda change, _, x: factor * change)
        square.defjvps(lambda change, _, x: slope(x) * change)
        return lambda x, centre: square(x - centre).sum()

    assert same_program(ruled(2.0), ruled(2.0), 0.5)
    assert not same_program(ruled(2.0), ruled(3.0), 0.5)


def test_the_settings_that_an_operation_was_traced_under():
    def drawing(partitionable):
        def fun(x, _):
            with jax.threefry_partitionable(partitionable):
                return gap(x, jax.random.bits(jax.random.key(0), (2,)).astype(float))

        return fun

    assert same_program(drawing(True), drawing(True))
    assert not same_program(drawing(True), drawing(False))


@pytest.mark.parametrize("solver", ["cg", "gmres", "custom_root"])
def test_a_function_that_solves_equations_is_the_same_at_each_call(solver):
    def solving(power):
        def fun(x, diagonal):
            if solver != "custom_root":
                return getattr(sparse, solver)(lambda v: diagonal**power * v, x)[0].sum()
            # Only the derivative shows the equation.
            root = jax.lax.custom_root(
                lambda y: diagonal**power * y - x, x, lambda _, y: y, lambda g, y: y / g(np.ones(2))
            )
            return root.sum()

        return fun

    for arg in (None, np.ones(2)):
        assert same_program(solving(2), solving(2), arg)
        assert not same_program(solving(2), solving(3), arg)

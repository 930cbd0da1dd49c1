"""Small matrices written out entry by entry.

An entry is an array over rays, or ``None`` where it is zero by the model's structure. XLA then sees plain vector
arithmetic with no wasted terms, which runs several times faster on a CPU than batched 6 x 6 products.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

Entry = Any  # Array | None; left open so that entries known to be arrays need no narrowing
Vector = Sequence[Entry]
Matrix = Sequence[Vector]

_ROUNDING = 1e-6  # of a variance; what float32 leaves of it after a subtraction that should leave nothing


def total(terms: Iterable[Entry]) -> Entry:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def times(left: Entry, right: Entry) -> Entry:
    return None if left is None or right is None else left * right


def minus(left: Entry, right: Entry) -> Entry:
    if right is None:
        return left
    return -right if left is None else left - right


def kept(entries: Any) -> Any:
    """Return the same values, and make XLA store them in place of computing them again for each use.

    XLA recomputes cheap arithmetic, up to eight times in a smoother, but it always stores the result of a division.
    So each array is divided by one. The barrier stops XLA from seeing the one and removing the division.
    """
    one = jax.lax.optimization_barrier(jnp.float32(1))
    return jax.tree.map(lambda entry: entry / one, entries)


def dot(left: Vector, right: Vector) -> Entry:
    return total(map(times, left, right))


def apply(matrix: Matrix, vector: Vector) -> list[Entry]:
    return [dot(row, vector) for row in matrix]


def step_along(start: Vector, direction: Vector, length: Entry) -> list[Entry]:
    return [total([x, times(length, d)]) for x, d in zip(start, direction, strict=True)]


def transpose(matrix: Matrix) -> list[list[Entry]]:
    return [list(column) for column in zip(*matrix, strict=True)]


def symmetric(size: int, entry: Callable[[int, int], Entry]) -> list[list[Entry]]:
    """The matrix with ``entry(i, j)`` at and below the diagonal, each computed once and mirrored."""
    return unpack([entry(i, j) for i in range(size) for j in range(i + 1)])


def sandwich(outer: Matrix, inner: Matrix) -> list[list[Entry]]:
    """``outer @ inner @ outer.T`` for a symmetric ``inner``."""
    half = [apply(inner, row) for row in outer]
    return symmetric(len(outer), lambda i, j: dot(half[i], outer[j]))


def filled(vector: Vector, like: Array) -> list[Array]:
    """Entries of one shape and type, as a scan must carry them."""
    return [jnp.broadcast_to(jnp.asarray(0 if x is None else x, like.dtype), like.shape) for x in vector]


def pack(matrix: Matrix, like: Array) -> list[Array]:
    """The lower triangle, row by row."""
    return filled([row[j] for i, row in enumerate(matrix) for j in range(i + 1)], like)


def unpack(triangle: Vector) -> list[list[Entry]]:
    size = int((2 * len(triangle)) ** 0.5)
    return [[triangle[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(size)] for i in range(size)]


def cholesky(matrix: Matrix) -> list[list[Entry]]:
    """The lower factor, with the reciprocal of each diagonal entry in its place: solving then needs no division."""
    size = len(matrix)
    factor: list[list[Entry]] = [[None] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = minus(matrix[i][j], dot(factor[i][:j], factor[j][:j]))
            factor[i][j] = jax.lax.rsqrt(rest) if i == j else times(rest, factor[j][j])
    return factor


def square_root(matrix: Matrix) -> list[list[Entry]]:
    """The lower factor of a covariance, which may be singular: a state that the earlier ones fix gets no column."""
    size = len(matrix)
    factor: list[list[Entry]] = [[None] * size for _ in range(size)]
    for j in range(size):
        rests = [minus(matrix[i][j], dot(factor[i][:j], factor[j][:j])) for i in range(j, size)]
        scale = jnp.where(rests[0] > _ROUNDING * matrix[j][j], jax.lax.rsqrt(rests[0]), 0)
        for i, rest in enumerate(rests, j):
            factor[i][j] = rest * scale
    return factor


def solve_lower(factor: Matrix, vector: Vector) -> list[Entry]:
    """Solve ``L x = vector`` for a factor from `cholesky`."""
    solution: list[Entry] = []
    for i, row in enumerate(factor):
        solution.append(times(minus(vector[i], dot(row[:i], solution)), row[i]))
    return solution


def solve_upper(factor: Matrix, vector: Vector) -> list[Entry]:
    """Solve ``L.T x = vector`` for a factor from `cholesky`."""
    reversed_transpose = [column[::-1] for column in transpose(factor)[::-1]]
    return solve_lower(reversed_transpose, vector[::-1])[::-1]


def linearise(function: Callable[[Vector], Vector], point: Vector) -> tuple[list[Array], list[list[Entry]]]:
    """The value and the Jacobian of an element-by-element function from a list of arrays to a list of arrays."""

    def regular(inputs: Vector) -> list[Array]:
        return filled(function(inputs), point[0])

    def column(j: int) -> list[Array]:
        def along(x: Array) -> list[Array]:
            return regular([*point[:j], x, *point[j + 1 :]])

        return jax.jvp(along, (point[j],), (jnp.ones_like(point[j]),))[1]

    reach = _inputs_reaching_each_output(regular, point)
    columns = {j: column(j) for j in sorted(set().union(*reach))}
    jacobian = [[columns[j][i] if j in inputs else None for j in range(len(point))] for i, inputs in enumerate(reach)]
    return regular(point), jacobian


def _inputs_reaching_each_output(function: Callable[[Vector], Vector], point: Vector) -> list[set[int]]:
    program = jax.make_jaxpr(function)(list(point)).jaxpr
    reach: dict[Any, set[int]] = {variable: {j} for j, variable in enumerate(program.invars)}

    def sources(variable: Any) -> set[int]:
        return set() if isinstance(variable, Literal) else reach.get(variable, set())

    for equation in program.eqns:
        reach |= dict.fromkeys(equation.outvars, set().union(*map(sources, equation.invars)))
    return [sources(variable) for variable in program.outvars]

"""What follows from a table, as the sections of a document. Definitions keep their names."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from netc._errors import SimulationError
from netc.compiler.derivation.forms import Forms
from netc.compiler.derivation.from_sympy import to_expression
from netc.compiler.derivation.symbolic import Symbolic
from netc.compiler.model.expression import Call, Expr, product, total, walk
from netc.compiler.model.network import Network
from netc.compiler.model.printing import written
from netc.report.document import Block, Change, Equations, Heading, Math, Matrix, Table
from netc.report.mathematics import DIFFERENTIAL, width

_MOST_ROWS = 2000
_MOST_PARTS = 60_000
_LONGEST_FACTOR = 1000  # Terms. A longer Cholesky factor gives way to the transitions' root.


def converter(network: Network) -> Callable[[Any], Expr]:
    """From SymPy, with a product in the order that papers use: parameters first, states last."""
    order = [*network.parameter_index, *(d.name for d in network.definitions), *network.state_index]
    ranks = {name: rank for rank, name in enumerate(order)}
    return lambda expression: to_expression(expression, ranks)


def _weighted(amount: float, term: Expr) -> Expr:
    size = term if abs(amount) == 1 else product([abs(amount), term])
    return size if amount > 0 else Call("neg", (size,))


def _drifts(network: Network) -> list[Expr]:
    """The derived drift that the kernels run, with each rate as it was written."""
    terms: list[list[Expr]] = [[] for _ in (*network.states, *network.tallies)]
    for weights, row in zip(Forms(network).drift_by_row, network.transitions, strict=True):
        for state, weight in weights.items():
            terms[state].append(_weighted(weight, row.rate))
    return [
        total(sorted(parts, key=lambda t: isinstance(t, Call) and t.operator == "neg"))
        for parts in terms[: len(network.states)]
    ]


def _with_rows(network: Network, expression: Expr) -> Expr:
    """With the names of the rows that are counted, in place of their numbers."""
    if not isinstance(expression, Call):
        return expression
    operator, parts = expression
    if operator in ("count", "incidence"):
        rows = (network.transitions[int(part)] for part in parts if isinstance(part, float))
        return Call(operator, tuple(row.name for row in rows))
    return Call(operator, tuple(_with_rows(network, part) for part in parts))


def table_blocks(network: Network) -> list[Block]:
    def side(terms: tuple[tuple[str, float], ...]) -> Expr | None:
        return total(_weighted(amount, state) for state, amount in terms) if terms else None

    rows: list[list[str | Math | Change]] = [
        [
            str(number),
            Change(side(row.reactants), side(row.products)),
            Math(row.rate),
            row.description or row.name,
        ]
        for number, row in enumerate(network.transitions, 1)
    ]
    blocks: list[Block] = [
        Heading("Transitions"),
        *(["The table is inferred from the equations."] if network.is_inferred else []),
        *network.readings,
        *(f"In doubt: {doubt.message}." for doubt in network.doubts),
        Table([["", "Change", "Rate", "Description"], *rows]),
    ]
    if network.formulas:
        blocks.append(Equations([(d.name, d.value) for d in network.formulas]))
    blocks += [
        f"{series.name} is a series of {len(series.times):,} values from t = {series.times[0]:g} "
        f"to {series.times[-1]:g}, {'joined by lines' if series.kind == 'linear' else 'in steps'}."
        for series in network.series
    ]
    blocks += [
        f"The rate of {process.name} has gamma noise of the size {written(process.sigma)}, which "
        "the SDEs show as white noise."
        for process in network.noise
        if process.rows
    ]
    if any(event.draws for event in network.events):
        blocks.append("Events draw at random, which the equations below leave out.")
    for title, randoms in (("Measurements", network.measurements), ("Priors", network.priors)):
        if randoms:
            laws = [
                [Math(r.name), Math(_with_rows(network, Call(r.law, r.arguments)))] for r in randoms
            ]
            blocks += [Heading(title), Table([["", "Distribution"], *laws])]
    return blocks


def ode_blocks(network: Network) -> list[Block]:
    lefts = (
        product([DIFFERENTIAL + name, Call("inv", (DIFFERENTIAL + "t",))])
        for name in network.state_index
    )
    return [Heading("Drift: the ODEs"), Equations(list(zip(lefts, _drifts(network), strict=True)))]


def sde_blocks(network: Network) -> list[Block]:
    """The covariance, its square root, and the SDEs that they give."""
    forms, convert, states = (
        Symbolic(network, named=True),
        converter(network),
        list(network.state_index),
    )

    def shown(
        name: str, matrix: Any, columns: list[str], *, symmetric: bool = False
    ) -> list[Block]:
        entries = {place: convert(entry) for place, entry in sorted(matrix.todok().items())}
        rows = [
            [entries.get((i, j), 0.0) for j in range(matrix.cols)]
            for i in range(min(matrix.rows, 8))
        ]
        if (
            max(matrix.shape) <= 7
            and sum(max(map(width, column)) + 1 for column in zip(*rows, strict=True)) <= 24
        ):
            return [Matrix(name, rows)]
        pairs = [
            (f"{name}[{states[i]}, {columns[j]}]", e)
            for (i, j), e in entries.items()
            if i <= j or not symmetric
        ]
        return [
            "These are its entries that are not zero"
            + (", on and above the diagonal." if symmetric else "."),
            Equations(pairs),
        ]

    blocks: list[Block] = [
        Heading("Covariance"),
        "The change of state in a short time dt has the covariance Σ dt.",
    ]
    blocks += shown("Σ", forms.covariance, states, symmetric=True)
    if forms.conserved:
        blocks += [
            "No row changes these totals.",
            Equations([(convert(t), "constant") for t in forms.conserved]),
        ]
    blocks.append(Heading("Square root"))
    try:
        terms, root = forms.cholesky
    except SimulationError:
        terms, root = (), None
    if root is None or len(terms) > _LONGEST_FACTOR:
        root = forms.diffusion
        blocks.append(
            "The Cholesky factor is too long to print. This G, with a column for each row, also "
            "has G Gᵀ = Σ."
        )
    else:
        blocks.append(
            "The sparse Cholesky factor G has G Gᵀ = Σ. It is built from these terms, in order; "
            "a quotient by 0 counts as 0."
        )
        blocks.append(
            Equations([(symbol.name, convert(_unguarded(value))) for symbol, value in terms])
        )
    if network.noise:
        blocks.append(
            "The last columns of G are the environmental noise on "
            + ", ".join(p.name for p in network.noise)
            + "."
        )
    root = root[:, [j for j in range(root.cols) if any(entry != 0 for entry in root[:, j])]]
    blocks += shown("G", root, [str(j + 1) for j in range(root.cols)])
    shocks: list[list[Expr]] = [[] for _ in states]
    for (i, j), entry in sorted(root.todok().items()):
        shocks[i].append(convert(entry * sp.Symbol(f"{DIFFERENTIAL}W_{j + 1}")))
    rights = (
        total([product([drift, DIFFERENTIAL + "t"]), *noise])
        for drift, noise in zip(_drifts(network), shocks, strict=True)
    )
    equations = Equations(list(zip((DIFFERENTIAL + name for name in states), rights, strict=True)))
    return [
        *blocks,
        Heading("The SDEs"),
        "They are in Itô's sense, with independent Wiener processes W.",
        equations,
    ]


def _unguarded(value: Any) -> Any:
    is_guard = (
        isinstance(value, sp.Piecewise)
        and isinstance(value.args[0].cond, sp.StrictGreaterThan)
        and value.args[-1].expr == 0
    )
    return (
        value.args[0].expr
        if is_guard and value.args[0].expr.has(1 / value.args[0].cond.lhs)
        else value
    )


def sections(network: Network) -> list[list[Block]]:
    """The table, the ODEs and the SDEs, as far as their size allows."""
    if len(network.transitions) > _MOST_ROWS:
        return [[f"The model has more than {_MOST_ROWS:,} rows, too many to print."], [], []]
    formulas = [*(row.rate for row in network.transitions), *(d.value for d in network.definitions)]
    is_large = sum(1 for formula in formulas for _ in walk(formula)) > _MOST_PARTS
    refusal: list[Block] = ["The model is too large for its covariance and SDEs to be printed."]
    return [
        table_blocks(network),
        ode_blocks(network),
        refusal if is_large else sde_blocks(network),
    ]

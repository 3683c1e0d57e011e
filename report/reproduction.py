"""The report's sections on reproduction numbers and equilibria."""

from collections.abc import Sequence

from netc.analysis import display
from netc.compiler.derivation.from_sympy import to_expression
from netc.report.document import Block, Equations, Table
from netc.report.findings import Findings


def numbers(found: Findings) -> list[Block]:
    return _typeset(found.r0._blocks()) if found.r0 else []


def equilibria(found: Findings) -> list[Block]:
    return _typeset(found.rests._blocks())


def _typeset(blocks: Sequence[display.Block]) -> list[Block]:
    return [
        Equations([(block.label, to_expression(block.value, {}))])
        if isinstance(block, display.Formula)
        else block
        if isinstance(block, str)
        else Table(block)
        for block in blocks
    ]

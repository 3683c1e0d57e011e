"""From an SBML text to libsbml's document, past the faults that cannot change the numbers."""

import re
from collections.abc import Iterator
from typing import Any

import libsbml

from netc.formats.sbml.markup import prune
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Report

# libsbml reads these elements in whatever order they come.
_MISPLACED = {
    libsbml.IncorrectOrderInModel,
    libsbml.IncorrectOrderInReaction,
    libsbml.IncorrectOrderInKineticLaw,
    libsbml.IncorrectOrderInEvent,
}
_IDLE_ATTRIBUTE = re.compile(
    r"required attribute '(constant|fast|reversible)' is missing|Attribute '(id|name)' is not part"
)


def parse(report: Report, *, keeps_targets: bool = False) -> Any:
    """The document of `report.text`. Raises `ModelError`."""
    text, packages = prune(report.text, keeps_targets=keeps_targets)
    for name, line in packages.items():
        if name != "comp":
            message = f"the package '{name}' is not supported"
            remedy = "export the model as reactions and rules in core SBML"
            report.add(Code.UNSUPPORTED, report.offset(line), message, remedy, report.errors)
    report.raise_errors()
    # The text is decoded already, whatever it declared.
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for line, message in errors(document):
        report.add(Code.INVALID_IMPORT, report.offset(line), message, order=report.errors)
    if document.getModel() is None and not report.errors:
        report.add(Code.INVALID_IMPORT, 0, "this XML file holds no SBML model")
    report.raise_errors()
    return document


def errors(document: Any) -> Iterator[tuple[int, str]]:
    """The line and libsbml's words, for each error that matters."""
    title = None if document.getModel() is None else _place(document.getModel())
    for error in map(document.getError, range(document.getNumErrors())):
        # A message is the general rule, then where the specification has it, then the case.
        detail = " ".join(re.split(r"\nReference:[^\n]*\n", error.getMessage().strip())[-1].split())
        is_harmless = (
            error.getErrorId() in _MISPLACED
            or _IDLE_ATTRIBUTE.search(detail)
            or (error.getErrorId() == libsbml.InvalidIdSyntax and _place(error) == title)
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_harmless:
            yield error.getLine(), ": ".join(filter(None, (error.getShortMessage(), detail)))


def _place(element: Any) -> tuple[int, int]:
    return element.getLine(), element.getColumn()

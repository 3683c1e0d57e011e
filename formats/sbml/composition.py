"""Flattens a model of SBML's package `comp`. An id `x` of a submodel `a` becomes `a__x`.

libsbml would open any file that a model names. It is only shown copies, in a folder of their own,
of the files that netc has read, which are the ones that a pickle or a package carries.
"""

import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import libsbml

from netc.formats.sbml.document import errors, parse
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault, ModelError, Report
from netc.grammar.text import normalise

_DEEPEST = 50
_MOST_SUBMODELS = 10_000
_MAIN = ""  # In place of the name of the model's own file.

Place = tuple[str, str]  # A file, and the id of a model in it.


def flatten(document: Any, report: Report, read_file: Callable[[str], str]) -> None:
    """Changes the document in place. Raises `ModelError`."""
    if document.getPlugin("comp") is None:
        return
    parts = _Parts(document, report, read_file)
    with report:
        parts.visit((_MAIN, ""), (), 0, is_rescaled=False)
    report.raise_errors()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # It would refuse faults that do no harm.
    with TemporaryDirectory() as folder:
        parts.copy_to(Path(folder))
        document.getErrorLog().clearLog()
        status = document.convert(options)
    # libsbml passes over a replacement that points at nothing, and calls that success.
    for line, message in errors(document):
        report.add(Code.INVALID_IMPORT, report.offset(line), message, order=report.errors)
    if status != libsbml.LIBSBML_OPERATION_SUCCESS and not report.errors:
        report.add(Code.INVALID_IMPORT, 0, "the submodels cannot be flattened")
    report.raise_errors()


class _Parts:
    """The documents that a model's submodels lead to."""

    def __init__(self, document: Any, report: Report, read_file: Callable[[str], str]) -> None:
        self.report, self.read_file = report, read_file
        self.documents = {_MAIN: document}
        self.sources: dict[Place, str] = {}  # The file of each external definition in use.
        self.count = 0

    def visit(self, place: Place, path: tuple[Place, ...], at: int, *, is_rescaled: bool) -> None:
        """Faults go to `at`, the part of the main file that led here."""
        file, id_ = place
        self.count += 1
        if place in path:
            raise Fault(Code.INVALID_IMPORT, at, f"the model '{id_}' contains itself")
        if len(path) > _DEEPEST or self.count > _MOST_SUBMODELS:
            message = f"submodels nest over {_DEEPEST} deep, or number over {_MOST_SUBMODELS:,}"
            raise Fault(Code.LIMIT, at, message)
        model, comp = self.documents[file].getModel(), self.documents[file].getPlugin("comp")
        inner: list[tuple[Any, Place]] = []
        if comp and (external := comp.getExternalModelDefinition(id_)) is not None:
            self.sources[place] = self.open(file, external.getSource(), self.at(file, external, at))
            inner = [(external, (self.sources[place], external.getModelRef()))]
        else:
            if id_ and id_ != model.getId():
                model = comp.getModelDefinition(id_) if comp else None
            if model is None:
                message = f"there is no model '{id_}' in {file or 'this file'}"
                raise Fault(Code.INVALID_IMPORT, at, message)
            if is_rescaled and "/symbols/rateOf" in model.toSBML():
                message = "'rateOf' in a submodel with a time conversion factor is not supported"
                raise Fault(Code.UNSUPPORTED, at, message, "write that rate out as a formula")
            if comp:
                submodels = model.getPlugin("comp").getListOfSubmodels()
                inner = [(submodel, (file, submodel.getModelRef())) for submodel in submodels]
        for element, target in inner:
            rescales = (
                element.getElementName() == "submodel" and element.isSetTimeConversionFactor()
            )
            where = self.at(file, element, at)
            self.visit(target, (*path, place), where, is_rescaled=is_rescaled or rescales)

    def at(self, file: str, element: Any, otherwise: int) -> int:
        return self.report.offset(element.getLine()) if file == _MAIN else otherwise

    def open(self, referrer: str, source: str, at: int) -> str:
        """Reads the file that `source` names, and gives its path from the model's folder."""
        relative = re.sub(r"^file:(//(?=/))?", "", unquote(source)).replace("\\", "/")
        name = posixpath.normpath(posixpath.join(posixpath.dirname(referrer), relative))
        try:
            if re.match(r"[A-Za-z][\w+.-]+:", source) and not source.startswith("file:"):
                raise OSError("netc fetches nothing from an address")
            if name not in self.documents:
                report = Report(name, normalise(self.read_file(name)))
                self.documents[name] = parse(report, keeps_targets=True)
        except ModelError as error:
            first = error.diagnostics[0]
            message = f"in {name}, line {first.line}: {first.message}"
            code = next(code for code in Code if code.code == first.code)
            raise Fault(code, at, message, first.remedy) from None
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            message = f"cannot read the external model '{source}': {reason}"
            remedy = "put the file at or below the model's folder, and give its relative path"
            raise Fault(Code.INVALID_IMPORT, at, message, remedy) from None
        return name

    def copy_to(self, folder: Path) -> None:
        """Points each external definition at a copy, and removes those that nothing uses."""
        copies = {file: folder / f"{n}.xml" for n, file in enumerate(self.documents)}
        for file, document in self.documents.items():
            comp = document.getPlugin("comp")
            for index in reversed(range(comp.getNumExternalModelDefinitions() if comp else 0)):
                external = comp.getExternalModelDefinition(index)
                if source := self.sources.get((file, external.getId())):
                    external.setSource(copies[source].name)
                    external.unsetMd5()
                else:
                    comp.removeExternalModelDefinition(index)
            if file != _MAIN:
                copies[file].write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
        self.documents[_MAIN].setLocationURI(f"file:{copies[_MAIN]}")

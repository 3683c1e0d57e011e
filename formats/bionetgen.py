"""Reads the reaction networks that BioNetGen generates.

The species are the states S1, S2 and so on, described by their patterns. Groups are observables.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import PurePath

from netc.compiler.checking import dependencies, values
from netc.compiler.checking.expressions import Resolver
from netc.compiler.checking.scope import Damaged, Declared, Scope
from netc.compiler.expression import Expr, mass_action, product, substitute, total
from netc.compiler.network import Network, Quantity, Transition
from netc.formats.net_writer import plain_names
from netc.grammar import tree
from netc.grammar.codes import Code
from netc.grammar.diagnostics import Fault, ModelError, Report
from netc.grammar.parser import parse_expression

_BEGINNING = re.compile(r"^[ \t]*begin[ \t]+(parameters|species|reactions)[ \t]*$", re.MULTILINE)
_BLOCKS = ("parameters", "species", "functions", "reactions", "groups")
_DESCRIPTIVE = ("molecule types", "observables", "reaction rules", "reactions_text", "model")
_SPELLINGS = {"&&": " and ", "||": " or ", "~=": "!=", "()": "", "_pi": "pi", "_e": "exp(1)"}
_SPELLING = re.compile(r"&&|\|\||~=|\(\)|\b_pi\b|\b_e\b")

Line = tuple[int, list[str]]  # Its offset, and its fields after the index.


def is_bionetgen(text: str) -> bool:
    return bool(_BEGINNING.search(text))


def _blocks(report: Report) -> dict[str, list[Line]]:
    blocks: dict[str, list[Line]] = {name: [] for name in _BLOCKS}
    block, at = "", 0
    for line in report.text.split("\n"):
        fields = line.partition("#")[0].split()
        if not fields:
            pass
        elif fields[0] in ("begin", "end"):
            block = " ".join(fields[1:]) if fields[0] == "begin" else ""
            if block and block not in (*_BLOCKS, *_DESCRIPTIVE):
                remedy = "netc reads the .net file that generate_network writes"
                report.add(Code.UNSUPPORTED, at, f"the block '{block}' is not supported", remedy)
        elif block in blocks:
            least = 2 if block == "groups" else 4 if block == "reactions" else 3
            if fields[0].isdecimal() and len(fields) >= least:
                blocks[block].append((at, fields))
            else:
                report.add(
                    Code.INVALID_IMPORT, at, f"this is no numbered line of BioNetGen's '{block}'"
                )
        elif not block and not fields[0].startswith(("substanceUnits", "version", "setOption")):
            report.add(Code.INVALID_IMPORT, at, "this line is in no block")
        at += len(line) + 1
    if block and block != "model":
        report.add(
            Code.INVALID_IMPORT, at - 1, f"the block '{block}' never ends, so the file is cut short"
        )
    report.raise_errors()
    return blocks


def _choices(syntax: tree.Syntax) -> tree.Syntax:
    """BioNetGen writes a choice as if(test, a, b)."""
    if not isinstance(syntax, tree.Function | tree.Operation):
        return syntax
    parts = tuple(map(_choices, syntax.arguments))
    if isinstance(syntax, tree.Function) and syntax.name == "if_" and len(parts) == 3:
        return tree.Operation(syntax.at, "if", parts)
    return syntax._replace(arguments=parts)


def read_bionetgen(report: Report) -> Network:
    blocks = _blocks(report)
    declared = [
        fields[1].removesuffix("()")
        for key in ("parameters", "functions", "groups")
        for _, fields in blocks[key]
    ]
    names = plain_names([*declared, *(f"<S{fields[0]}" for _, fields in blocks["species"])])
    taken = set(names.values())
    species = {}
    for _, fields in blocks["species"]:
        species[fields[0]] = (
            f"S{fields[0]}" if f"S{fields[0]}" not in taken else names[f"<S{fields[0]}"]
        )
    if len(set(declared)) < len(declared) or len(species) < len(blocks["species"]):
        report.add(Code.INVALID_IMPORT, 0, "a name or a species' number is declared twice")
    sums = {fields[1]: f"{names[fields[1]]}_total_" for _, fields in blocks["groups"]}
    scope = Scope(Report("", ""), str, names={f"_{n}_": Declared("parameter", 0) for n in declared})
    meanings: dict[str, Expr] = {f"_{name}_": sums.get(name, names[name]) for name in declared}

    @cache
    def parsed(text: str) -> Expr:
        if text in names:
            return meanings[f"_{text}_"]
        if re.fullmatch(r"\d{1,15}", text):
            return float(text)
        plain = re.sub(
            r"\bif\s*\(", "if_(", _SPELLING.sub(lambda match: _SPELLINGS[match[0]], text)
        )
        plain = re.sub(
            r"(?<![\w.])[A-Za-z_]\w*",
            lambda match: f"_{match[0]}_" if match[0] in names else match[0],
            plain,
        )
        return substitute(
            Resolver(scope, {})(_choices(parse_expression(Report("", plain)))), meanings
        )

    def formula(at: int, fields: list[str]) -> Expr:
        text = " ".join(fields)
        try:
            return parsed(text)
        except (Fault, Damaged, ModelError, RecursionError):
            report.add(
                Code.UNSUPPORTED, at, f"the expression or rate law '{text[:60]}' is not supported"
            )
            return 0.0

    def members(at: int, text: str) -> Iterator[str]:
        for number in text.split(",") if text != "0" else ():
            if number in species:
                yield species[number]
            else:
                report.add(Code.INVALID_IMPORT, at, f"there is no species {number}")

    def group(at: int, text: str) -> Expr:
        terms: list[Expr] = []
        for weight, _, number in (entry.rpartition("*") for entry in text.split(",") if entry):
            terms += (
                product([formula(at, [weight]), state]) if weight else state
                for state in members(at, number)
            )
        return total(terms)

    fixed = {
        species[fields[0]]
        for _, fields in blocks["species"]
        if re.match(r"(@\w+::?)?\$", fields[1])
    }
    rows = []
    for at, (_, left, right, *law) in blocks["reactions"]:
        reactants, products = (
            tuple([(s, float(n)) for s, n in Counter(members(at, side)).items()])
            for side in (left, right)
        )
        rate = mass_action(
            formula(at, [word for word in law if not word.startswith("unit_conversion=")]),
            reactants,
        )
        if fixed:
            reactants, products = (
                tuple(term for term in side if term[0] not in fixed)
                for side in (reactants, products)
            )
        rows.append(Transition("", reactants, products, rate, at=at))
    functions = [
        Quantity(names[f[1].removesuffix("()")], formula(at, f[2:]), at=at)
        for at, f in blocks["functions"]
    ]
    groups = {
        f[1]: Quantity(names[f[1]], group(at, "".join(f[2:])), at=at) for at, f in blocks["groups"]
    }
    if not functions:
        sums = {}
    network = Network(
        PurePath(report.file).stem.strip("<>"),
        "",
        tuple(
            Quantity(species[f[0]], formula(at, f[2:]), f[1], at=at) for at, f in blocks["species"]
        ),
        tuple(Quantity(names[f[1]], formula(at, f[2:]), at=at) for at, f in blocks["parameters"]),
        (*(groups[name]._replace(name=inner) for name, inner in sums.items()), *functions),
        tuple(rows),
        observables=tuple(q._replace(value=sums.get(name, q.value)) for name, q in groups.items()),
        aliases={name: names[name] for name in declared if names[name] != name},
    )
    if not network.states:
        report.add(
            Code.EMPTY,
            0,
            "the network has no species",
            "netc reads the .net file that generate_network writes",
        )
    dependencies.check(network, report)
    report.raise_errors()
    values.check(network, report)
    report.raise_errors()
    return network

"""Takes out of an SBML text all that cannot change the numbers, so that its faults do no harm.

This works on tags, since notes and annotations need not even be well-formed. Lines keep their
numbers, and whatever is not understood stays for libsbml to judge.
"""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|<\?.*?(?:\?>|\Z)"
    r"""|<(/?)([\w.:-]++)((?:[^<>"']++|"[^"]*+"|'[^']*+')*+)>""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(r"""(?<=\s)([\w.:-]++)\s*=\s*(["'])(.*?)\2""", re.DOTALL)
_EMPTY_LIST = re.compile(r"<((?:\w+:)?listOf\w+)[^<>]*?(?:/>|>\s*</\1\s*>)")
_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[\da-fA-F]+);)")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")

_PROSE = {"notes", "annotation", "annotation-xml", "listOfUncertainties"}
_PROSE |= {"listOfCompartmentTypes", "listOfSpeciesTypes"}
_LABELS = {"sboTerm", "charge", "outside", "compartmentType", "speciesType"}
_UNITS = {f"{kind}Units" for kind in ("substance", "time", "volume", "area", "length", "extent")}
# A composed model may point at these.
_TARGETS = {"listOfUnitDefinitions", "listOfModifiers", "metaid", "units", "spatialSizeUnits"}
_TARGETS |= _UNITS

# These decide, whatever a file says in `required`. Of other packages, that attribute decides.
_DESCRIPTIVE = {"layout", "render", "groups", "fbc", "req"}
_MATHEMATICAL = {"arrays", "comp", "distrib", "dyn", "multi", "qual", "spatial"}


class Pruned(NamedTuple):
    text: str
    packages: dict[str, int]  # Those in use that bear on the numbers, with a line of their use.


def prune(text: str, *, keeps_targets: bool = False) -> Pruned:
    pruner = _Pruner(text, keeps_targets or "listOfSubmodels" in text)
    kept = _EMPTY_LIST.sub(lambda match: _blank(match[0]), pruner.kept())
    used: dict[str, int] = {}
    for prefix, package in pruner.packages.items():
        name = re.escape(prefix)
        use = re.search(rf"<{name}:|\s{name}:(?!required\b)\w+\s*=|/symbols/{package}/", kept)
        # An element may also enter the package's namespace without a prefix.
        use = use or re.search(rf"""xmlns\s*=\s*["']{re.escape(pruner.spaces[prefix])}""", kept)
        if use:
            used[package] = kept.count("\n", 0, use.start()) + 1
        else:
            declaration = rf"""(?<=\s)(xmlns:{name}|{name}:required)\s*=\s*("[^"]*"|'[^']*')"""
            kept = re.sub(declaration, lambda match: _blank(match[0]), kept)
    return Pruned(kept, used)


def tags(text: str, wanted: Container[str]) -> Iterator[tuple[str, dict[str, str]]]:
    """The opening tags with these names, whatever their prefix, and their attributes."""
    for token in _TOKEN.finditer(text):
        closes, name, rest = token.groups()
        if name and not closes and (local := name.rpartition(":")[2]) in wanted:
            yield local, _attributes(rest)


def _blank(text: str) -> str:
    return "\n" * text.count("\n")


class _Pruner:
    def __init__(self, text: str, keeps_targets: bool) -> None:
        self.text = text
        self.needless = _PROSE | _LABELS | (set() if keeps_targets else _TARGETS)
        self.spaces: dict[str, str] = {}  # By prefix.
        self.packages: dict[str, str] = {}  # By prefix, those that could bear on the numbers.
        self.idle: set[str] = set()  # The namespaces that cannot.

    def kept(self) -> str:
        text, parts, done = self.text, [], 0
        while token := _TOKEN.search(text, done):
            parts.append(text[done : token.start()])
            done = token.end()
            closes, name, rest = token.groups()
            if name is None:
                parts.append(token[0] if token[0].startswith("<![") else _blank(token[0]))
            elif closes:
                parts.append(token[0])
            else:
                if name.rpartition(":")[2] == "sbml":
                    self.declare(_attributes(rest))
                elif "xmlns:" in rest:
                    self.spaces = _namespaces(_attributes(rest)) | self.spaces
                if self.is_needless(name, rest):
                    done = done if rest.endswith("/") else self.end_of(name, done)
                    parts.append(_blank(text[token.start() : done]))
                else:
                    parts.append(f"<{name}{_ATTRIBUTE.sub(self.attribute, rest)}>")
        return "".join(parts) + text[done:]

    def declare(self, attributes: dict[str, str]) -> None:
        self.spaces = _namespaces(attributes)
        for prefix, space in self.spaces.items():
            required = attributes.get(f"{prefix}:required", "").strip()
            package = known[1] if (known := _PACKAGE.fullmatch(space)) else prefix
            if _is_descriptive(space) or (
                required in ("false", "0") and package not in _MATHEMATICAL
            ):
                self.idle.add(space)
            elif (known or required) and package != "l3v2extendedmath":
                self.packages[prefix] = package

    def is_needless(self, name: str, rest: str) -> bool:
        prefix, _, local = name.rpartition(":")
        own = _attributes(rest).get(f"xmlns:{prefix}".rstrip(":")) if "xmlns" in rest else None
        space = own or self.spaces.get(prefix)
        return local in self.needless or (
            space is not None and (space in self.idle or _is_descriptive(space))
        )

    def end_of(self, name: str, start: int) -> int:
        """Where the element that is open at `start` closes."""
        tags = re.compile(
            rf"<!--.*?-->|<!\[CDATA\[.*?\]\]>|<(/?){re.escape(name)}(?:\s[^<>]*?)?(/?)>", re.DOTALL
        )
        depth = 1
        for tag in tags.finditer(self.text, start):
            depth += {("", ""): 1, ("/", ""): -1}.get((tag[1], tag[2]), 0)
            if not depth:
                return tag.end()
        return len(self.text)

    def attribute(self, match: re.Match[str]) -> str:
        name, value = match[1], match[3]
        prefix, _, local = name.rpartition(":")
        if name == "name":
            return _BARE_AMPERSAND.sub("&amp;", match[0]).replace("<", "&lt;")
        if prefix == "xmlns":
            is_needless = value in self.idle
        elif prefix and local != "units":
            space = self.spaces.get(prefix, "")
            is_sbml = prefix in self.packages or space.startswith("http://www.sbml.org/sbml/level")
            is_needless = space in self.idle or (bool(space) and not is_sbml)
        else:
            is_needless = local in self.needless or (name, value) == ("fast", "false")
        return _blank(match[0]) if is_needless else match[0]


def _attributes(text: str) -> dict[str, str]:
    return {match[1]: match[3] for match in _ATTRIBUTE.finditer(text)}


def _namespaces(attributes: dict[str, str]) -> dict[str, str]:
    return {name[6:]: value for name, value in attributes.items() if name.startswith("xmlns:")}


def _is_descriptive(space: str) -> bool:
    package = _PACKAGE.fullmatch(space)
    is_level_2_layout = space.startswith("http://projects.eml.org/bcb/sbml/")
    return is_level_2_layout or (package is not None and package[1] in _DESCRIPTIVE)

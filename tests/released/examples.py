"""Runs a page of a manual, and says how each example ended and what value it had."""

import ast
import contextlib
import doctest
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import PROSE, bare, command, facts, kinds

import netc

WORDED = re.compile(rf"\.({'|'.join(PROSE)})\b|\b(str|repr|print)\(")
DRAWN = re.compile(r"\b(seed|runs)=|\b(prcc|sample)\(")


class Outcome(NamedTuple):
    source: str
    ending: object  # An exit status, the kinds of an exception, or None.
    value: object = None
    ensemble: object = None
    detail: str = ""  # For the reader of a failure.


def outline(value):
    """What does not depend on the random numbers: names, truths and shapes."""
    if isinstance(value, dict):
        return {key: outline(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [outline(part) for part in value]
    return np.shape(value) if np.asarray(value).dtype.kind in "iuf" else value


def python(source, names, drawn):
    """`drawn` gathers the names whose values depend on random numbers."""
    tree = ast.parse(source)
    used = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in used if isinstance(node.ctx, ast.Store)}
    is_drawn = DRAWN.search(source) or drawn & {node.id for node in used} - bound
    (drawn.update if is_drawn else drawn.difference_update)(bound)
    run = eval if isinstance(tree.body[0], ast.Expr) else exec
    with contextlib.redirect_stdout(io.StringIO()):
        value = run(source, names)
        repr(value)
    if WORDED.search(source):
        return None, None
    value = facts(value)
    if is_drawn and not source.endswith(".shape"):
        value = outline(value)
    for result in (names.get(name) for name in sorted(bound)):
        # Only Gillespie's law is the same whatever a release's steps and boundaries.
        is_exact = isinstance(result, xr.Dataset) and result.attrs.get("method") == "gillespie"
        if is_exact and "run" in result.dims and not result.attrs.get("part"):
            return value, bare(result)
    return value, None


def shell(line):
    status, _, errors = command(line)
    return Outcome(f"netc {line}", status, detail=errors)


def attempt(source, call, *arguments):
    try:
        found = call(*arguments)
    except Exception as error:
        return Outcome(source, kinds(error), detail=repr(error))
    return found if isinstance(found, Outcome) else Outcome(source, None, *found)


def blocks(text):
    names, drawn = {}, set()
    for kind, body in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if kind == "pycon":
            for example in doctest.DocTestParser().get_examples(body):
                source = example.source.strip()
                outcome = attempt(source, python, source, names, drawn)
                yield outcome, bool(example.exc_msg)
        elif kind == "console":
            for line, shown in re.findall(r"^\$ netc (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                yield attempt(f"netc {line}", shell, line), bool(re.search(r"error[\[:]", shown))
        else:
            if name := re.match(r"# (\S+\.\w+)\n", body):
                Path(name[1]).write_text(body[name.end() :], encoding="utf-8")
            if kind == "net":
                source = name[1] if name else body.strip()
                yield attempt(source, lambda text: [facts(netc.loads(text).states)], body), False


def outcomes(text):
    """Each example's outcome, and whether the page shows it as an error."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, folder)
        found = list(blocks(text))
        sys.path.remove(folder)
    plt.close("all")
    return found

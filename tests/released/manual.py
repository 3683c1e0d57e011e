"""Runs the manual of the release in the given folder, as test_manual.py runs the present one."""

import contextlib
import doctest
import io
import re
import shlex
import sys
import tempfile
import traceback
from pathlib import Path

from common import command

import netc

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

# Examples that print something else on purpose: the reason, and what they print now.
CHANGED = {
    ("language.md", "netc check printed.net"): (
        "W306 now warns only of a term that could be read in two ways, and a plain death cannot.",
        "printed.net: 3 states, 3 transitions; 0 errors, 0 warnings\n",
    ),
    ("tutorial.md", "netc analyze measles.net"): (
        "A printed formula now names each state's exit rate.",
        "...\ndisease R0\nmeasles 2.3985\n...\nR_measles = beta*sigma*(1 - cover)/(k1*k2) ...\n"
        "one case in no outbreak of measles\nE 0.41711\nI 0.416928\n",
    ),
}


def python(source, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(source, "<manual>", "single"), names)
    return output.getvalue()


def examples(page):
    """Each example's text, what the page shows, what it prints now, and whether it still works."""
    names, text = {}, page.read_text(encoding="utf-8")
    for kind, body in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if kind == "pycon":
            for example in doctest.DocTestParser().get_examples(body):
                source, shown = example.source.strip(), example.exc_msg or example.want
                try:
                    yield source, shown, python(example.source, names), not example.exc_msg
                except Exception as error:
                    printed = traceback.format_exception_only(error)[-1]
                    yield source, shown, printed, bool(example.exc_msg)
        elif kind == "console":
            for line, shown in re.findall(r"^\$ netc (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                done = command(*shlex.split(line), capture_output=True, encoding="utf-8")
                status = 1 if "error[" in shown else 0
                yield f"netc {line}", shown, done.stderr + done.stdout, done.returncode == status
        else:
            if name := re.match(r"# (\S+\.\w+)\n", body):
                Path(name[1]).write_text(body[name.end() :], encoding="utf-8")
            assert kind != "net" or netc.loads(body).states


def matches(shown, printed):
    return doctest.OutputChecker().check_output(shown, printed, FLAGS)


release, count, faults, unused = Path(sys.argv[1]).absolute(), 0, [], set(CHANGED)
for page in [release / "README.md", *sorted(release.glob("docs/*.md"))]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, folder)
        for source, shown, printed, works in examples(page):
            count, key = count + 1, (page.name, source)
            if key in CHANGED and not matches(shown, printed):
                unused.discard(key)
                _, shown = CHANGED[key]
            if not works or not matches(shown, printed):
                fault = "differs" if works else "is broken"
                faults.append(f"{page.name}: {source} {fault}\nExpected:\n{shown}\nGot:\n{printed}")
faults += [f"{page}: {source} no longer differs: take it out of CHANGED" for page, source in unused]
for fault in faults:
    print("FAILED", fault)
print(f"manual: {count} examples, {len(CHANGED)} changed on purpose, {len(faults)} failed")
sys.exit(bool(faults) or not count)

"""Model files as people save them."""

import codecs
import unicodedata

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import netc
from netc.grammar.text import decode
from support import python

CLEAN = """model grippe "Grippe à Besançon"
states
  S = 990 "sensibles", Infecté = 10
parameters
  μ = 0.02, beta = 0.3  # per day
transitions
  S -> Infecté | beta * S * Infecté / 1000 | l'infection
  Infecté ->   | (1 - 0.5) * μ * Infecté   | décès
"""
MICRO = CLEAN.replace("μ", "\N{MICRO SIGN}")
HEAD, ROWS = CLEAN.split("transitions\n")
CELLS = [[cell.strip() for cell in row.split("|")] for row in ROWS.splitlines()]


def pasted(heading, before, between, after):
    rows = "".join(before + between.join(cells) + after for cells in CELLS)
    return f"{HEAD}transitions\n{heading}{rows}"


SAVED = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": MICRO.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "no-break spaces": CLEAN.replace("  ", "\xa0\xa0").replace(" = ", "\u202f=\xa0"),
    "curly quotes": CLEAN.replace(' "', " “").replace('"', "”"),
    "micro sign and mu": CLEAN.replace("μ", "\N{MICRO SIGN}", 1),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "Word": pasted("Change\tRate\tDescription\n", "", "\t", "\x0b")
    .replace("->", "\uf0e0")
    .replace(" - ", " – ")
    .replace("*", "×"),
    "Excel": pasted("", "", "\t", "\t\t\r\n") + "\t\t\t\r\n",
    "Markdown": pasted("| **Change** | **Rate** | |\n|:--|--:|---|\n", "| ", " | ", " |\n"),
}


@pytest.mark.parametrize("name", SAVED)
def test_each_form_is_the_same_model(name, tmp_path):
    path, content = tmp_path / "mes modèles" / "été 2024.net", SAVED[name]
    path.parent.mkdir()
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    model = netc.load(path)
    assert (model.title, model.states) == ("Grippe à Besançon", ("S", "Infecté"))
    assert model.parameters == {"μ": 0.02, "beta": 0.3}
    assert model.drift() == pytest.approx([-2.97, 2.87])
    assert [row.description for row in model.transitions] == ["l'infection", "décès"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x81", "plain text"),
        (rb"{\rtf1\ansi states\par S = 1\par}", "plain text"),
        (CLEAN.replace("0.02", "0,02").encode(), "comma"),
        (CLEAN.encode("cp1252", "replace"), "?"),
    ],
    ids=["docx", "rtf", "decimal comma", "letters lost in saving"],
)
def test_what_cannot_be_read_names_its_cause(content, cause, tmp_path):
    (tmp_path / "m.net").write_bytes(content)
    with pytest.raises(netc.ModelError) as caught:
        netc.load(tmp_path / "m.net")
    first = caught.value.diagnostics[0]
    assert cause in first.message + first.remedy


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(
    label=st.text("aS 1éñßµ€–’", min_size=1, max_size=12),
    foreign=st.sampled_from(["", "β", "день", "病例", "🦠"]),
    rows=st.sampled_from([0, 1, 30, 70_000]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_comes_back_however_short_and_however_late_its_accents(
    encoding, label, foreign, rows, end
):
    label += "" if encoding == "cp1252" else foreign
    text = end.join(["t,I", *["1,2"] * rows, f"3,x{label}x", ""])
    data = text.encode(encoding)
    # Some pairs of letters in Windows-1252, such as ßµ, are also one letter in UTF-8.
    assume(encoding != "cp1252" or data.isascii() or "\ufffd" in data.decode(errors="replace"))
    assert decode(data) == text


@pytest.mark.parametrize(
    "data",
    [
        b"\x89PNG\r\n\x1a\n" + bytes(20),
        bytes(range(256)),
        bytes(64),
        b"1,2\n" * 70_000 + b"\0",
        b"t,I\n1,\x81\n",
        CLEAN.encode("utf-16")[:-1],
        codecs.BOM_UTF8 + MICRO.encode("cp1252"),
    ],
    ids=["PNG", "every byte", "zeros", "a late zero", "no letter", "cut short", "a false mark"],
)
def test_what_is_not_text_is_refused(data):
    with pytest.raises(UnicodeError):
        decode(data)


@pytest.mark.slow
def test_awkward_file_names_compile_and_import(cli, here):
    for name in ("2024-sir", "random"):
        (here / f"{name}.net").write_text(CLEAN.partition("\n")[2], encoding="utf-8")
    status, output, _ = cli("compile", "2024-sir.net", "random.net", "-o", "mes modèles")
    first, second = (line.split("'")[1] for line in output.splitlines())
    assert (status, first, second) == (0, "import model_2024_sir", "import random_model")
    use = f"{first} as a; {second} as b; import random; random.random();"
    use += "print([m.simulate(1, 'gillespie')['S'][0, 0].item() for m in (a, b)])"
    assert python(use, cwd=here / "mes modèles").stdout == "[990.0, 990.0]\n"


def test_a_tiny_file_may_end_as_dos_ends_it(tmp_path):
    (tmp_path / "m.net").write_bytes(b"states\nX = 1\n\x1a")
    assert netc.load(tmp_path / "m.net").initial == {"X": 1}

"""Each method's record names parts that exist, and the driver is asked only for declared ones."""

from dataclasses import replace
from importlib import import_module

import pytest

import netc
from netc.compiler.backend.assembly import assemble
from netc.compiler.model.methods import METHODS, ODE
from netc.compiler.steps.variant import Variant
from netc.runtime import _core
from support import ROOT


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_record_has_its_step_its_run_and_its_place_in_the_manual(method):
    for algorithm in filter(None, (method.algorithm, method.if_large, method.partner)):
        assert {"step", "support"} & {*dir(import_module(f"netc.compiler.steps.{algorithm.step}"))}
        assert issubclass(getattr(_core, algorithm.run), _core.Run)
    assert f'"{method.name}"' in netc.Model.simulate.__doc__
    assert any(f"`{method.name}`" in page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))


def test_a_misspelt_tape_or_block_is_an_error():
    program = assemble(netc.load("sir")._network, Variant(ODE)).program
    assert (program.tape("window"), program.block("delay")) == (None, range(0))
    for ask in (program.tape, program.block):
        with pytest.raises(KeyError, match="windw"):
            ask("windw")
    with pytest.raises(KeyError, match="windw"):
        replace(program, tapes={**program.tapes, "windw": program.tapes["rates"]})

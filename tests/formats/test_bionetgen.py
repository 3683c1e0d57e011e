import math

import numpy as np
import pytest

import netc
from netc.formats.net_writer import write_net
from support import run

NETWORK = """\
# Created by BioNetGen
begin parameters
    1 A0   9  # Constant
    2 kp   2.0e-1
    3 t    kp*ln(_e)/2  # ConstantExpression
    4 S1   4
end parameters
begin functions
    1 brake() if((Pairs>2)&&(time()>=0),0,t)
end functions
begin species
    1 A(a) A0
    2 A(a!1).A(a!1) 0
    3 $Source() S1
end species
begin reactions
    1 1,1 2 0.5*kp #Bind
    2 3 1,3 brake #Make
    3 3,2 0 t #Clear
end reactions
begin groups
    1 Total  1,2*2
    2 Pairs  2
    3 Nothing
end groups
"""


def test_a_network_by_hand():
    subject = netc.loads(NETWORK)
    np.testing.assert_allclose(subject.drift([5, 1, 4]), [-2 * 0.1 * 25 + 0.4, 0.1 * 25 - 0.4, 0])
    np.testing.assert_allclose(subject.drift([5, 3, 4]), [-5, 2.5 - 1.2, 0])
    result = run(subject, 5, "gillespie", runs=20)
    assert (result["Total"] == result[subject.states[0]] + 2 * result["S2"]).all()
    assert (result["S3"] == 4).all()
    assert run(netc.loads(write_net(subject._network)), 5, "gillespie", runs=20).equals(result)


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("0.5*kp", "Sat kp t", "E401"),
        ("1,1 2", "1,7 2", "E402"),
        ("end groups", "", "E402"),
        ("begin species", "begin seed species", "E401"),
        ("0.5*kp", "0.5*kq", "'kq' is not declared"),
        ("0.5*kp", "mratio(1,2,3)", "no function 'mratio'"),
        ("0.5*kp", "Hill kp t 2", "rate law 'Hill'"),
        ("0.5*kp", "log2(1,2)", "takes 1 argument"),
        ("0.5*kp", "(kp", "ends too soon"),
        ("0.5*kp", "(" * 500 + "1" + ")" * 500, "nests"),
        ("0.5*kp", "round(" * 30 + "1" + ")" * 30, "expands"),
        ("brake()", "brake(x)", "has arguments"),
        ("begin reactions", "begin reaction rules", "not the reactions"),
        ("begin reactions", "begin reactions_text", "not the reactions"),
    ],
)
def test_faults(old, new, code):
    with pytest.raises(netc.ModelError, match=code):
        netc.loads(NETWORK.replace(old, new))


def test_concentrations_are_not_taken_for_counts():
    assert run(netc.loads(f'substanceUnits("Number");\n{NETWORK}'), 1, "gillespie")
    subject = netc.loads(f'substanceUnits("Concentration");\n{NETWORK}')
    with pytest.raises(netc.SimulationError, match="in concentrations"):
        run(subject, 1, "gillespie")
    assert run(subject, 1, "gillespie", size=10)


def source(formula, parameters="k 2", blocks=""):
    """A grows at the rate that the formula gives."""
    lines = "".join(f" {n} {line}\n" for n, line in enumerate(parameters.split(";"), 1))
    return (
        f"begin parameters\n{lines}end parameters\n{blocks}"
        f"begin functions\n 1 f() {formula}\nend functions\n"
        "begin species\n 1 @C::A() 0\nend species\nbegin reactions\n 1 0 1 f\nend reactions\n"
    )


VALUES = [
    ("log2(8)+ln(_e)+log(_e)+log10(100)", 7),
    ("100*rint(2.5)+10*rint(-2.5)+rint(-0.6)", 279),
    ("100*round(2.5)+10*round(-2.5)+trunc(-1.7)", 269),
    ("avg(1,k,6)+sum(1,2,3)+min(4)+max(1,5,2)", 18),
    ("100*sign(k)+10*sign(-k)+sgn(0)", 90),
    ("mod(-7,3)+10*(7%3)+frac(-1.5)", 8.5),
    ("clamp(1,5,3)+hypot(3,4)+logn(8,2)", 11),
    ("atan2(1,-k)+10*atan2(-1,-k)", -9 * math.atan2(1, -2)),
    ("atan2(-1,0)+atan2(1,k)", math.atan(0.5) - math.pi / 2),
    ("-k^2+2^3^2+2^-1", 508.5),
    ("(3>2>1)+10*(1||0&&0)+100*(1==2<3)", 110),
    ("if(k-1.8,5,6)+(k<1?10:k<3?20:30)", 25),
    ("_R/(_NA*_kB)+_pi()+_F/_NA*1e19+_h*1e34", 1 + math.pi + 1.602176634 + 6.62607015),
]


@pytest.mark.parametrize(("formula", "value"), [*VALUES, ("!0+~k+(k~=1)+k**3", 10)])
def test_built_ins(formula, value):
    subject = netc.loads(source(formula))
    assert subject.drift()[0] == pytest.approx(value, rel=1e-12)
    assert netc.loads(write_net(subject._network)).drift()[0] == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(("formula", "value"), VALUES)
def test_bngsim_has_the_same_values(formula, value, tmp_path):
    bngsim = pytest.importorskip("bngsim")
    (tmp_path / "a.net").write_text(source(formula))
    peer = bngsim.Simulator(bngsim.Model.from_net(str(tmp_path / "a.net")), codegen=False)
    assert peer.run((0, 1), 2).species[-1, 0] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("parameters", "formula", "value"),
    [
        ("pi 3", "_pi-pi", math.pi - 3),
        ("e 2;exp 5", "_e*e+exp(0)*exp", 2 * math.e + 5),
        ("t 2;time 3", "t+10*time+100*time()+t()", 734),
        ("sum 2;log 3;min 4", "sum(sum,log)+min(min,9)", 9),
        ("and 2;or 0;if_ 5;in 1", "if(and&&!or,if_,0)+in", 6),
        ("e5 2;S1 3", "1e5+e5+S1", 100_005),
    ],
)
def test_a_name_is_never_taken_for_a_built_in(parameters, formula, value):
    subject = netc.loads(source(formula, parameters))
    for version in (subject, netc.loads(write_net(subject._network))):
        assert version.drift(t=7)[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "line"), [("compartments", "C 3 5"), ("energy patterns", "1 A(b!1).A(b!1) k")]
)
def test_blocks_that_generation_has_used_up(name, line):
    blocks = f"begin {name}\n {line}\nend {name}\n"
    assert netc.loads(source("k", blocks=blocks)).drift()[0] == 2


def test_a_rate_law_may_read_a_group():
    text = "begin species\n1 A() 3\nend species\nbegin reactions\n1 1 0 N\nend reactions\n"
    assert netc.loads(f"{text}begin groups\n1 N 2*1\nend groups\n").drift()[0] == -18

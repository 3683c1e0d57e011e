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
    ],
)
def test_faults(old, new, code):
    with pytest.raises(netc.ModelError, match=code):
        netc.loads(NETWORK.replace(old, new))

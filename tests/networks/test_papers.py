"""The five papers: their ODEs, typed here apart from the networks, and their numbers."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

import netc
from support import run


def james(x, p):
    n = sum(vars(x).values())
    l1 = p.beta1 * (x.I_H + p.eta1 * x.I_HB + p.eta2 * x.I_HCB + p.eta3 * x.A + p.eta4 * x.T_HB) / n
    l2 = (
        p.beta2
        * np.dot(
            [1, p.chi1, p.chi2, p.chi3, p.chi4, p.chi5],
            [x.I_B, x.I_CB, x.I_HB, x.I_HCB, x.T_B, x.T_HB],
        )
        / n
    )
    l3 = p.beta3 * (x.I_HB + p.Psi1 * x.I_HCB + p.Psi2 * x.T_HB) / n
    l4 = (
        p.beta4
        * np.dot(
            [1, p.Lambda1, p.Lambda2, p.Lambda3, p.Lambda4, p.Lambda5],
            [x.I_H, x.I_HB, x.I_HCB, x.A, x.T_HB, x.V_H],
        )
        / n
    )
    l5 = (
        p.beta5
        * np.dot(
            [1, p.Upsilon1, p.Upsilon2, p.Upsilon3, p.Upsilon4, p.Upsilon5],
            [x.I_B, x.I_HB, x.I_CB, x.I_HCB, x.T_B, x.T_HB],
        )
        / n
    )
    e1, e2 = 1 - p.epsilon1, 1 - p.epsilon2
    return [
        p.theta5 * p.pi - (l1 + l2 + l3 + p.mu) * x.S + p.omega * x.R,
        p.theta1 * p.pi + l1 * x.S + e2 * p.sigma * x.T_HB - (p.mu + e1 * p.D_H) * x.I_H,
        e1 * p.D_H * x.I_H - (p.delta1 + p.mu) * x.A,
        (1 - p.rho) * p.pi
        + l3 * x.S
        + p.nu * l4 * x.V_H
        + l5 * x.I_B
        - (p.phi + p.gamma + p.mu) * x.I_HB,
        p.phi * x.I_HB - (p.mu + p.delta3 + e2 * p.sigma) * x.T_HB,
        p.gamma * x.I_HB - (p.mu + p.delta4) * x.I_HCB,
        p.theta3 * p.pi - (p.mu + p.Gamma * l1) * x.V,
        p.theta4 * p.pi + p.Gamma * l1 * x.V - (p.mu + p.nu * l4) * x.V_H,
        p.theta2 * p.pi + l2 * x.S - (p.mu + l5 + p.alpha + p.tau + p.psi * p.D_B) * x.I_B,
        p.psi * p.D_B * x.I_B - (p.mu + p.delta2) * x.I_CB,
        p.tau * x.I_B - (p.mu + p.delta3 + e2 * p.varphi) * x.T_B,
        p.alpha * x.I_B + e2 * p.varphi * x.T_B - (p.omega + p.mu) * x.R,
    ]


def lobo(x, p):
    n = sum(vars(x).values())
    h, b = p.beta_H * x.I_H / n, p.beta_B * x.I_B / n
    return [
        p.Lambda - (h + b + p.nu + p.mu) * x.S,
        p.nu * x.S - (h + p.mu) * x.V_B,
        h * (x.S + x.V_B) - (b + p.gamma_H + p.mu) * x.E_H,
        b * x.S - (p.gamma_B + p.mu) * x.E_B,
        b * x.E_H - (p.gamma_HB + p.mu) * x.E_HB,
        p.gamma_H * x.E_H - p.mu * x.I_H,
        p.gamma_B * x.E_B - (p.sigma_B + p.mu) * x.I_B,
        p.gamma_HB * x.E_HB - p.mu * x.I_HB,
        p.sigma_B * x.I_B - p.mu * x.R_B,
    ]


def hajri(x, p):
    return [
        p.Lambda - (p.beta_1 * x.I_1 + p.beta_2 * x.I_2 + p.mu) * x.S,
        (p.beta_1 * x.S - p.theta_1 - p.omega_1 - p.mu) * x.I_1,
        (p.beta_2 * x.S - p.theta_2 - p.omega_2 - p.mu) * x.I_2,
        p.omega_1 * x.I_1 + p.omega_2 * x.I_2 - (p.eta + p.mu) * x.D_R,
        (1 - p.rho) * p.eta * x.D_R + p.theta_1 * x.I_1 + p.theta_2 * x.I_2 - (p.d + p.mu) * x.A,
        p.eta * p.rho * x.D_R - p.mu * x.R,
    ]


def bowong(x, p):
    """System (3), with H_1I losing what H_2I gains."""
    n, m, born = sum(vars(x).values()), p.mu_0, p.mu * p.omega
    b = (
        p.beta_B
        * (
            x.I_B
            + p.eta_1 * (x.H_1I + p.eta_1h * x.H_2I)
            + p.eta * (x.C_B + p.eta_1c * x.H_1C + p.eta_2c * x.H_2C)
        )
        / n
    )
    h = x.H_1 + p.epsilon * x.H_2 + p.epsilon_1 * (x.H_1I + p.epsilon_1h * x.H_2I)
    h += p.epsilon_2 * (x.H_1C + p.epsilon_2h * x.H_2C) + p.epsilon_3 * (
        x.H_1R + p.epsilon_3h * x.H_2R
    )
    h *= p.beta_H / n
    acute, carriers = p.psi_1 * (1 - p.gamma_1) * h * x.I_B, p.psi_2 * (1 - p.gamma_2) * h * x.C_B
    joins, ends, clears = (
        p.varphi_1 * (1 - p.alpha) * b * x.H_1,
        p.phi_1 * (1 - p.alpha_1),
        p.theta_1 * (1 - p.alpha_2),
    )
    return [
        p.Lambda
        + born * (1 - p.v * x.C_B - p.v_1 * x.H_1C - p.v_2 * x.H_2C)
        - ((1 - p.delta) * (h + b) + p.delta + m) * x.S,
        p.mu * (1 - p.omega) + p.delta * x.S - (h + p.pi_B * b + m) * x.V,
        (x.V + (1 - p.delta) * x.S) * h - joins - (m + p.alpha) * x.H_1,
        p.alpha * x.H_1 - (p.varphi_2 * b + m + p.d_H) * x.H_2,
        joins + acute - (m + ends + p.alpha_1) * x.H_1I,
        p.varphi_2 * b * x.H_2 + p.alpha_1 * x.H_1I - (m + p.d_1H + p.phi_2) * x.H_2I,
        p.q_1 * ends * x.H_1I
        + carriers
        + (born * p.v_1 - m - p.d_4H - p.alpha_2 - clears) * x.H_1C,
        p.q_2 * p.phi_2 * x.H_2I
        + p.alpha_2 * x.H_1C
        + (born * p.v_2 - m - p.d_2H - p.theta_2) * x.H_2C,
        ends * (1 - p.q_1) * x.H_1I
        + clears * x.H_1C
        + p.psi_3 * h * x.R_B
        - (m + p.alpha_3) * x.H_1R,
        p.phi_2 * (1 - p.q_2) * x.H_2I
        + p.theta_2 * x.H_2C
        + p.alpha_3 * x.H_1R
        - (m + p.d_3H) * x.H_2R,
        (p.pi_B * x.V + (1 - p.delta) * x.S) * b - acute - (m + p.gamma_1) * x.I_B,
        p.q * p.gamma_1 * x.I_B - carriers + (born * p.v - m - p.d_B - p.gamma_2) * x.C_B,
        p.gamma_1 * (1 - p.q) * x.I_B + p.gamma_2 * x.C_B - (p.psi_3 * h + m) * x.R_B,
    ]


def shah(x, p):
    """Equations (1)-(28) with the prose's subscripts, as arrays over f, ma and mna."""

    def partners(values):
        return np.array([values[1] + values[2], values[0], values[0]])

    both = (x.PB_I + x.AB_I + x.PB_C + x.AB_C).sum()
    b = p.beta_B * (x.B_I.sum() + p.omega_16 * x.B_C.sum() + p.omega_17 * both)
    h = p.beta_P * (x.P.sum() + p.eta_16 * x.A.sum() + p.eta_17 * both)
    deep = p.omega_e * [1, *p.omega_d[1:]]
    bs = partners(x.B_I) + p.omega_a * (partners(x.PB_I) + p.omega_b * partners(x.AB_I))
    bs = p.beta_Bs * (
        bs + p.omega_c * (partners(x.B_C) + p.omega_d * partners(x.PB_C) + deep * partners(x.AB_C))
    )
    hs = (
        partners(x.P)
        + p.eta_a * partners(x.A)
        + p.eta_b * (partners(x.PB_I) + p.eta_c * partners(x.AB_I))
    )
    hs = p.beta_Ps * (hs + p.eta_d * (partners(x.PB_C) + p.eta_e * partners(x.AB_C)))
    born, sons, open_ = p.beta * p.omega, np.array([1, 0, 1]), (1 - p.delta) * x.S
    infected = p.v_B.sum() * x.B_C[0] + p.v_AB.sum() * x.AB_C[0] + p.v_PB.sum() * x.PB_C[0]
    acute, carriers = p.psi_I * (1 - p.q) * hs * x.B_I, p.psi_C * (1 - p.k) * hs * x.B_C
    joins, ends = p.tau_P * (1 - p.gamma) * bs * x.P, (1 - p.gamma_I) * p.r_PB * x.PB_I
    cleared = (
        (1 - p.q_PB) * ends + (1 - p.q_AB) * p.r_AB * x.AB_I + p.k_PB * x.PB_C + p.k_AB * x.AB_C
    )
    return [
        p.B
        + born * (1 - infected)
        - (p.delta + p.mu + b * p.u.sum() + h * p.a.sum()) * x.S
        - (hs + bs).sum() * open_,
        p.beta * (1 - p.omega) + p.delta * x.S - ((hs + p.pi_B * bs).sum() + p.mu) * x.V_B,
        *(bs * (open_ + p.pi_B * x.V_B) + p.u * b * x.S - acute - (p.r + p.mu) * x.B_I),
        *(
            born * sons * p.v_B * x.B_C[0]
            - carriers
            + p.q * p.r * x.B_I
            - (p.k + p.mu + p.alpha_1) * x.B_C
        ),
        *((open_ + x.V_B) * hs + p.a * h * x.S - joins - (p.mu + p.gamma) * x.P),
        *(p.gamma * x.P - (p.tau_A * bs + p.mu + p.alpha_2) * x.A),
        *(joins + acute - (p.mu + p.gamma_I) * x.PB_I - ends),
        *(p.gamma_I * x.PB_I + p.tau_A * bs * x.A - (p.mu + p.alpha_2 + p.r_AB) * x.AB_I),
        *(
            born * sons * p.v_PB * x.PB_C[0]
            + p.q_PB * ends
            + carriers
            - (p.gamma_C + p.mu + p.alpha_1 + p.k_PB) * x.PB_C
        ),
        *(
            born * sons * p.v_AB * x.AB_C[0]
            + p.gamma_C * x.PB_C
            + p.q_AB * p.r_AB * x.AB_I
            - (p.mu + p.alpha_1 + p.alpha_2 + p.k_AB) * x.AB_C
        ),
        ((1 - p.q) * p.r * x.B_I + p.k * x.B_C).sum()
        - (p.mu + p.alpha_1 + p.psi * hs.sum()) * x.R_B,
        p.psi * hs.sum() * x.R_B + cleared.sum() - (p.mu + p.alpha_1 + p.alpha_2) * x.R_PAB,
    ]


@pytest.mark.parametrize(
    ("name", "equations"),
    [
        ("james2024", james),
        ("lobo2026", lobo),
        ("hajri2023", hajri),
        ("bowong2010", bowong),
        ("shah2021", shah),
    ],
)
def test_the_drift_is_the_papers(name, equations):
    """At random values, all small enough that no repair of a negative rate applies."""
    subject, generator = netc.load(name), np.random.default_rng(1)
    state, params = (
        {
            key: generator.uniform(0.05, 0.3, np.shape(value) or None)
            for key, value in values.items()
        }
        for values in (subject.initial, subject.parameters)
    )
    expected = equations(SimpleNamespace(**state), SimpleNamespace(**params))
    np.testing.assert_allclose(subject.drift(state, params), expected, rtol=1e-11)


def equal(formula, text):
    names = {
        name: sp.Symbol(name)
        for name in ("Lambda", "beta_B", "beta_H", *map(str, formula.free_symbols))
    }
    return sp.cancel(formula - sp.sympify(text, names)) == 0


def test_james_audit_shows_the_slips_and_a_run_does_not(cli):
    messages = [warning.message for warning in netc.load("james2024").warnings]
    assert {message.split("/")[0] for message in messages} == {"dS", "dI_H", "dI_HB", "dT_B", "dR"}
    assert "dI_H/dt has -lambda4*I_H, which no transition gives" in messages
    assert "W305" in cli("check", "james2024")[2]
    assert cli("run", "james2024")[2] == ""


def test_lobo():
    subject = netc.load("lobo2026")
    found, indices = netc.r0(subject), netc.sensitivity(subject, "HBV")
    assert found.by_disease == pytest.approx({"HIV": 0.768931, "HBV": 1.360337}, abs=1e-6)
    assert equal(found.formulas["HIV"], "beta_H * gamma_H / (mu * (gamma_H + mu))")
    assert equal(
        found.formulas["HBV"], "beta_B * mu / (nu + mu) * gamma_B / (gamma_B + mu) / (sigma_B + mu)"
    )
    printed = {
        "beta_B": (1, "1"),
        "nu": (-0.338983, "-nu / (nu + mu)"),
        "gamma_B": (0.001946, "mu / (gamma_B + mu)"),
        "sigma_B": (-0.996115, "-sigma_B / (sigma_B + mu)"),
        "mu": (0.333152, "1 - mu / (nu + mu) - mu / (gamma_B + mu) - mu / (sigma_B + mu)"),
    }
    for name, (value, formula) in printed.items():
        assert indices[name] == pytest.approx(value, abs=1e-6)
        assert equal(indices.formulas[name], formula)
    numbers = [netc.r0(subject, scenario=s).by_disease["HBV"] for s in subject.scenarios]
    assert numbers == pytest.approx([1.360337, 1.015948, 0.908067, 0.678177], abs=1e-6)
    cases = [float(subject.simulate(scenario=s)["new_HBV"].sum()) for s in subject.scenarios]
    assert cases == sorted(cases, reverse=True)


@pytest.mark.parametrize(
    ("scenario", "numbers", "winner", "loser"),
    [
        ("fig2", [2.358209, 0.373], "I_1", "I_2"),
        ("fig3", [0.490727, 1.966667], "I_2", "I_1"),
        ("fig4", [2.785373, 2.952], "I_2", "I_1"),
    ],
)
def test_hajri(scenario, numbers, winner, loser):
    subject = netc.load("hajri2023")
    found = netc.noise_threshold(subject, scenario=scenario)
    assert [threshold.value for threshold in found.values()] == pytest.approx(numbers, abs=1e-6)
    final = run(subject, [0, 600], "euler_maruyama", runs=40, scenario=scenario).isel(time=-1)
    assert final[winner].min() > 1
    assert final[loser].max() < 1e-3


def test_hajris_fourth_figure_excludes_strain_1():
    path = netc.load("hajri2023").simulate([0, 400, 500], "ode", scenario="fig4")["I_1"].values
    assert np.log(path[2] / path[1]) / 100 == pytest.approx(-0.0367, abs=1e-4)


def test_bowong():
    subject = netc.load("bowong2010")
    found = netc.r0(subject)
    assert (found.state["S"], found.state["V"]) == pytest.approx((650.201, 25666.221), abs=1e-3)
    assert found.by_disease == pytest.approx({"HIV": 1.283651, "HBV": 0.416103}, abs=1e-6)
    a = "(mu_0 + d_B + gamma_2 - mu*omega*v)"
    exposed = (
        "(pi_B*(delta*(mu + Lambda) + mu*mu_0*(1 - omega)) + mu_0*(1 - delta)*(Lambda + mu*omega))"
    )
    assert equal(
        found.formulas["HBV"],
        f"beta_B*({a} + eta*q*gamma_1)*{exposed}/({a}*(mu_0 + delta)*(mu_0 + gamma_1)*(Lambda + "
        "mu))",
    )
    births_count = netc.loads(subject._source.text.replace("| hbv_s, hbv_v, hbv_1, hbv_2", ""))
    assert netc.r0(births_count).by_disease["HBV"] == pytest.approx(0.4215, abs=1e-4)


@pytest.mark.parametrize("scenario", "abcd")
def test_bowongs_invasion_numbers_foretell_the_ode(scenario):
    subject = netc.load("bowong2010")
    path = subject.simulate([0, 4000], scenario=scenario).isel(time=-1)
    assert (netc.invasion(subject, "HBV", scenario=scenario).value > 1) == (
        path["C_B"] + path["H_1C"] > 0.1
    )
    assert (netc.invasion(subject, "HIV", scenario=scenario).value > 1) == (path["H_1"] > 0.1)


def test_shah():
    subject = netc.load("shah2021")
    found = netc.r0(subject)
    assert len(subject.states) == 28
    assert (found.state["S"], found.state["V_B"]) == pytest.approx((144.928, 355.122), abs=1e-3)
    assert found.by_disease["HBV"] == pytest.approx(0.1467, abs=1e-4)
    assert netc.invasion(subject, "HIV").value == pytest.approx(found.by_disease["HIV"])
    indices = netc.sensitivity(subject, "HIV")
    assert all(
        indices[name] > 0
        for name in ("beta", "B", "beta_P", "beta_Ps[f]", "beta_Ps[ma]", "beta_Ps[mna]")
    )
    assert all(indices[name] < 0 for name in ("mu", "delta", "alpha_2"))

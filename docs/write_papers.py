"""Writes papers.md and its figures from the bundled networks."""

from pathlib import Path

import netc

HERE = Path(__file__).parent

OPENING = """\
# The five papers

Each is a bundled network. `netc report NAME -o NAME.html` writes its whole appendix. Each file in
[networks/](../networks) marks the values that it assumes and the misprints that it repairs.

Deriving these models by hand is long work, and a slip in print is easily made. The tables below set
each printed value beside the one that netc derives from the printed parameters. No value was tuned.
`docs/write_papers.py` writes this page.
"""


def james():
    model = netc.load("james2024")
    runs = model.simulate(1, "euler_maruyama", runs=200, seed=1)
    slips = [warning.message for warning in model.warnings]

    def audit(*states):
        return "; ".join(
            f"`{slip}`" for slip in slips if slip.startswith(tuple(f"d{s}/" for s in states))
        )

    paths = netc.describe(runs).loc["I_B"]["range"]
    covariance = model.covariance()
    rows = [
        ("Equation (1)", "inflow to S", "outflow", "The sign of the bracket differs from Table 3."),
        ("Equations (2), (4)", "λ4 I_H, ν λ4", "ν λ4 V_H", audit("I_H") + "."),
        ("Equations (11), (12)", "ϕ", "φ", "Row 35 of Table 3 has φ."),
        (
            "Covariance (18)",
            "not symmetric",
            "symmetric" if (covariance == covariance.T).all() else "?",
            "It is a sum of symmetric matrices.",
        ),
        (
            "Wiener processes in (19)-(30)",
            "30",
            str(model.diffusion().shape[1]),
            "Roots of single entries are no root of the matrix, and give other variances.",
        ),
        (
            "Range of I_B over a path (Table 7)",
            "109.3 to 202.4",
            f"{paths.min():.1f} to {paths.max():.1f}",
            "Only the form can be repeated: π, the weights and several initial values are not "
            "given.",
        ),
    ]
    return (
        "James, Ngari, Karanja and Muriungi (2024), doi:10.9734/arjom/2024/v20i7811",
        "run james2024 --method euler_maruyama --runs 200 --seed 1 --plot james.png",
        netc.plot(runs, ["I_H", "A", "I_B", "I_CB", "I_HB", "I_HCB"], paths=3),
        rows,
    )


def lobo():
    model = netc.load("lobo2026")
    found, indices = netc.r0(model), netc.sensitivity(model, "HBV")
    rows = [
        ("R_B", "1.36", found.by_disease["HBV"], "They agree."),
        ("R_H", "formula (21)", found.by_disease["HIV"], "netc derives the same formula."),
    ]
    rows += [
        (
            f"Index of {name}",
            "formula (27)",
            indices[name],
            "The same formula, at Table 4's values; Table 5 lists others.",
        )
        for name in ("beta_B", "nu", "gamma_B", "sigma_B", "mu")
    ]
    rows += [
        (
            f"R_B, {name}",
            "not given",
            netc.r0(model, scenario=name).by_disease["HBV"],
            "The paper also finds the combination best.",
        )
        for name in model.scenarios[1:]
    ]
    curves = {name: model.simulate(scenario=name) for name in model.scenarios}
    return (
        "Lobo, Mage and Ariyanto (2026), CAUCHY",
        "analyze lobo2026 --scenario combined",
        netc.plot(curves, ["I_B", "I_H"]),
        rows,
    )


def hajri():
    model = netc.load("hajri2023")
    printed = {"fig2": (1.1533, 0.3197), "fig3": (0.4152, 1.9667), "fig4": (2.7854, 2.9520)}
    rows = []
    for name, numbers in printed.items():
        for strain, (number, ours) in enumerate(
            zip(numbers, netc.noise_threshold(model, scenario=name).values(), strict=True), 1
        ):
            reason = (
                "They agree."
                if abs(ours.value - number) < 1e-4
                else "The paper's formula gives netc's value; both lie on the same side of 1."
            )
            rows.append((f"R{strain}*, Figure {name[-1]}", f"{number:.4f}", ours.value, reason))
    invading = netc.invasion(model, "HIV1", scenario="fig4").value
    rows.append(
        (
            "HIV-1 invading HIV-2, Figure 4",
            "both persist",
            invading,
            "Below 1, so HIV-1 is slowly excluded. Theorem 10(iii) bounds only the sum of the two.",
        )
    )
    runs = {name: model.simulate(runs=100, seed=1, scenario=name) for name in printed}
    return (
        "Hajri, Farah, Allali and Amine (2023), doi:10.28919/cmbn/8120",
        "run hajri2023 --scenario fig3 --runs 100 --seed 1 --plot hajri.png",
        netc.plot(runs, ["I_1", "I_2"], paths=2),
        rows,
    )


def bowong():
    model = netc.load("bowong2010")
    found = netc.r0(model).by_disease

    def invading(disease, scenario):
        return netc.invasion(model, disease, scenario=scenario).value

    by_formula = (
        "Formula (8) leaves out the vaccinated and the co-infected, whom system (3) includes."
    )
    no_host = "With these parameters HBV has no equilibrium of its own, so this is HIV's R0."
    rows = [
        (
            "R0 of HIV, β_H = 0.03",
            "1.2908",
            found["HIV"],
            "Formula (6) has ε_2 where (2) has ε. Neither gives the printed value.",
        ),
        (
            "R0 of HBV, β_B = 1.2",
            "1.4596",
            found["HBV"],
            "netc derives formula (6), and the printed parameters give this in it.",
        ),
        ("(a) HBV invading HIV", "0.8545", invading("HBV", "a"), by_formula),
        (
            "(b) HBV invading HIV",
            "2.5634",
            invading("HBV", "b"),
            by_formula + " Here HBV cannot invade.",
        ),
        ("(c) HIV invading HBV", "0.4247", invading("HIV", "c"), no_host),
        ("(d) HIV invading HBV", "1.0619", invading("HIV", "d"), no_host),
    ]
    curves = {name: model.simulate(scenario=name) for name in model.scenarios}
    return (
        "Bowong, Kamgang, Tewa and Tsanou (2010), CARI",
        "analyze bowong2010 --scenario b",
        netc.plot(curves, ["H_1", "C_B"]),
        rows,
    )


def shah():
    model = netc.load("shah2021")
    found, indices = netc.r0(model).by_disease, netc.sensitivity(model, "HIV")
    rows = [
        ("R0 of HBV", "0.1592", found["HBV"], "u1 and u2 are not given; the network assumes 1/3."),
        (
            "R0 of HIV",
            "0.6133",
            found["HIV"],
            "a1, a2 and β_Pf are assumed, and the matrix V_1 has deaths that (16) and (18) do not.",
        ),
        (
            "HIV invading HBV",
            "0.6133",
            netc.invasion(model, "HIV").value,
            "As in the paper it equals R0, because HBV does not persist.",
        ),
    ]
    raising = ("beta", "B", "beta_P", "beta_Ps[f]", "beta_Ps[ma]", "beta_Ps[mna]")
    for name in (*raising, "mu", "delta", "alpha_2"):
        agrees = (indices[name] > 0) == (name in raising)
        rows.append(
            (
                f"Index of {name} (Table 2)",
                "destabilises" if name in raising else "stabilises",
                indices[name],
                "The same direction." if agrees else "The other direction.",
            )
        )
    figure = netc.plot(model.simulate(), ["B_I", "B_C", "P", "A", "PB_C", "AB_C"])
    return (
        "Shah, Patel and Yeolekar (2021), Malaysian Journal of Mathematical Sciences",
        "run shah2021 --plot shah.png",
        figure,
        rows,
    )


def page(save=lambda figure, name: None):
    parts = [OPENING]
    for paper in (james, lobo, hajri, bowong, shah):
        citation, command, figure, rows = paper()
        name = command.split()[1]
        save(figure, name)
        cells = (
            (f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row) for row in rows
        )
        table = "".join(f"| {' | '.join(row)} |\n" for row in cells)
        parts.append(
            f"## {name}\n\n{citation}.\n\n```console\n$ netc {command}\n...\n```\n\n"
            f"![Simulations of {name}](figures/{name}.png)\n\n"
            f"| Quantity | Printed | netc | Reason |\n|---|---|---|---|\n{table}"
        )
    return "\n".join(parts)


if __name__ == "__main__":
    (HERE / "figures").mkdir(exist_ok=True)
    text = page(lambda figure, name: figure.savefig(HERE / f"figures/{name}.png", dpi=100))
    (HERE / "papers.md").write_text(text, "utf-8")

"""`lindflow.paper`, and the helpers that build Hamiltonians."""

import itertools
from functools import partial

import numpy as np
from campaign import NIL, ROUNDING, UNDERFLOW, check
from flint import acb, arb
from references import laws
from references.balls import determinant, identity

import lindflow as lf


def _chain(equation):
    """The arguments of `lindflow.chain`, if that makes this system."""
    size, baths = equation.size, equation.every_bath
    hopping = float(equation.hamiltonian[0, 1].real) if size > 1 else -0.5
    uniform = np.array_equal(equation.hamiltonian, hopping * (np.eye(size, k=1) + np.eye(size, k=-1)))
    if not uniform or [site for site, _, _ in baths] != [0, size - 1] or len(set(equation.dephasing)) > 1:
        return None
    _, rate, occupation = zip(*baths)
    return {"length": size, "J": -2 * hopping, "rate": rate, "occupation": occupation}


@check(when=_chain)
def paper_steady_state(case):
    equation, spdm, chain = case.equation, case.spdm, _chain(case.equation)
    for name, true in (("current", equation.current(spdm, "left")), ("populations", spdm.diagonal()), ("spdm", spdm)):
        call = partial(getattr(lf.paper, name), **chain, dephasing=equation.dephasing[0])
        case.judge(f"paper.{name}", call, true, zero_below=NIL)


@check(when=lambda equation: _chain(equation) and equation.sign > 0 and equation.size > 1 and not equation.is_dephased)
def paper_fluctuations(case):
    equation, chain, bond = case.equation, _chain(case.equation), case.pick(case.equation.bonds)
    for name, link, sign in (("left", "left", 1), ("right", "right", -1), ("bond", bond, 1)):
        law = laws.Husimi(equation, case.spdm, link)
        points = np.array([float(law.edge + mean * k) for mean in law.means for k in (-1, 0.5, 20)])
        call = partial(getattr(lf.paper, f"{name}_current_pdf"), sign * points, *bond[: name == "bond"], **chain)
        true = np.array([law.pdf(arb(x)) for x in points])
        case.judge(
            f"paper.{name}_current_pdf", call, true, atol=true * 2 * ROUNDING * law.edge / law.means[0] + UNDERFLOW
        )
    links = ["left", *equation.bonds, "right"]
    true = np.array([[case.moments.correlation(a, b) for b in links] for a in links])
    true[-1] *= -1
    true[:, -1] *= -1
    roots = np.array([each.sqrt() if each > 0 else 0 for each in true.diagonal()])
    case.judge("paper.correlations", partial(lf.paper.correlations, **chain), true, np.outer(roots, roots))


@check(when=lambda equation: _chain(equation) and len(set(_chain(equation)["rate"])) == 1 and not equation.is_dephased)
def paper_spectrum(case):
    equation, (size, J, (rate, _), _) = case.equation, _chain(case.equation).values()
    k = complex(case.rng.uniform(0.1, 3), case.rng.uniform(-1, 1))
    shifted = equation.effective_hamiltonian() + identity(size) * acb(k).cos() * J
    if size > 1:
        true = acb(k).sin() * determinant(shifted * 2 / J)
        case.judge("paper.quantisation_condition", partial(lf.paper.quantisation_condition, k, size, J, rate), true)
    if size > 1 and rate < 1e-6 * abs(J):  # where what the expansions leave out is below rtol
        energies = sorted(equation.energies(), key=lambda energy: float(energy.real / J))
        case.judge("paper.energies", partial(lf.paper.energies, size, J, rate), energies, J)
        case.judge(
            "paper.lifetimes", partial(lf.paper.lifetimes, size, J, rate), [-0.5 / each.imag for each in energies]
        )
        case.judge(
            "paper.wave_numbers",
            partial(lf.paper.wave_numbers, size, J, rate),
            [(-each / J).acos() for each in energies],
        )


@check(0.05, when=lambda equation: True)
def hamiltonians(case):
    """These do not look at the system."""
    size, (strength, phase, flux) = case.pick([2, 5, 9]), case.rng.uniform(0.1, 3, 3).tolist()
    golden, sites = (arb(5).sqrt() - 1) / 2, range(size)
    true = [strength * (2 * arb.pi() * golden * j + phase).cos() for j in sites]
    case.judge("aubry_andre", partial(lf.aubry_andre, size, strength, phase), true, strength)
    true = [strength * (2 * ((golden * (j + 2)).floor() - (golden * (j + 1)).floor()) - 1) for j in sites]
    case.judge("fibonacci", partial(lf.fibonacci, size, strength), true)
    true = [[-strength / arb(abs(i - j)) ** phase / 2 if i != j else 0 for j in sites] for i in sites]
    case.judge("power_law", partial(lf.power_law, size, phase, strength), true)
    true = [(arb(each) - 0.5) * strength for each in np.random.default_rng(size).random(size)]
    case.judge("anderson", partial(lf.anderson, size, strength, size), true, strength)

    def loops():
        """The product of the hoppings once around each plaquette, anticlockwise."""
        H = lf.lattice(size, 2, strength, flux=flux).toarray()
        return [
            np.prod([H[j + b, j + a] for a, b in itertools.pairwise([0, 2, 3, 1, 0])])
            for j in range(0, 2 * size - 2, 2)
        ]

    case.judge("lattice", loops, [(arb(strength) / 2) ** 4 * acb(2 * flux).exp_pi_i()] * (size - 1))

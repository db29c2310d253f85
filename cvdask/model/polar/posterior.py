"""From a region's estimates to its maps."""

import numpy as np

from cvdask.model.convergence import run_chains
from cvdask.model.polar.ising import IsingChain, settle
from cvdask.model.polar.lattice import Lattice, build_lattice
from cvdask.model.polar.slab import likelihood_ratios, normal_scores, slab_for
from cvdask.model.polar.spectrum import Plan
from cvdask.model.seeding import chain_seed
from cvdask.records import Array, Columns, Posterior, Region
from cvdask.settings import Settings

LONE = 6.0
TIE = 12.0
NEAR = 1.5
FAR = 6.0
COUNT = 10.0
SEED = 1.1
ROUNDS = 6
BASE=1.0

def sample(region, plan, settings):
    design = plan.projection.design
    lattice = build_lattice(region.voxels, design.slice_axis if settings.by_slice else None)
    found = [_one(region, lattice, c, name, settings) for c, name in enumerate(design.contrasts)]
    return Posterior({k: np.stack([f[k] for f in found], axis=1) for k in found[0]})

class _Own:
    def __init__(s, chain, rows): s.c, s.rows = chain, rows
    def burn(s, n): s.c.burn(n)
    def advance(s, b, l): return s.c.advance(b, l)[:, s.rows]

def _one(region, lattice, c, name, settings):
    st = region.statistics
    o = lattice.order
    z = normal_scores(st["estimate"][o, c] / st["error"][o, c], st["dof"][o, c])
    slab = slab_for(z.shape[1])
    infl = BASE + NEAR * st["near"][o, c]
    ratios, offset = likelihood_ratios(z, st["correlation"][o, c], infl, FAR * st["far"][o, c], slab)
    coupling = np.float32(TIE) * lattice.weights
    local = (np.einsum("vs,vsa->va", lattice.weights, z[lattice.neighbours]) * 7 + z) / (7 * lattice.weights.sum(axis=1) + 1)[:, None]
    mean = (np.abs(local).max(axis=1) > SEED).astype(np.float32)
    weight = slab.weight
    for _ in range(ROUNDS):
        counts = weight * (ratios @ (mean / (weight @ ratios))) + np.float32(COUNT) * slab.weight
        weight = counts / counts.sum()
        field = np.log(weight @ ratios) + offset - np.float32(LONE)
        settle(mean, field, lattice.neighbours, coupling, 2)
    rows = np.argsort(o)[: region.own]
    chains = [_Own(IsingChain(lattice, field, coupling, mean > 0.5, rows[:0], chain_seed(settings.seed, region.number, name, k)), rows) for k in range(settings.chains)]
    maps = run_chains(chains, settings)
    p = maps["probability"]
    own = slice(region.own)
    share = ((weight * (slab.mean != 0).T) @ ratios / (weight @ ratios))[: z.shape[1], rows].T * p[:, None]
    b, e = st["estimate"][own, c], st["error"][own, c]
    m = share * b
    sd = np.sqrt(share * e**2 + share * (1 - np.minimum(share, 1)) * b**2)
    base = st["baseline"][own]
    beta = (m @ np.array([1, 1j])[: z.shape[1]]) * np.exp(1j * st["angle"][own])
    maps |= dict(beta_real=beta.real, beta_imag=beta.imag, percent_change=100 * m[:, 0] / base, percent_change_sd=100 * sd[:, 0] / base, effect=100 * b[:, 0] / base, effect_variance=(100 * e[:, 0] / base) ** 2, probability_magnitude=share[:, 0])
    if z.shape[1] == 2:
        maps |= dict(probability_phase=share[:, 1], phase_change=m[:, 1] / base, phase_change_sd=sd[:, 1] / base)
    return maps | {k: st[k][own] for k in ("rho_real", "rho_imag", "noise_variance")}

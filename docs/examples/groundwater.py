"""Groundwater flow to a well, with a measured, lognormal transmissivity. Units are metres and days."""

from pathlib import Path

import numpy as np

import chaosfem as cf

mesh = cf.Mesh.read(Path(__file__).with_name("aquifer.msh"))
print(mesh)

log_mean, log_std = cf.lognormal_parameters(mean=250, std=100)
boreholes = [(150, 150), (700, 250), (800, 500)]
sand = cf.karhunen_loeve(
    mesh,
    cf.Matern(log_std, length=500, nu=2.5),
    variance_fraction=0.95,
    mean=log_mean,
    region="sand",
    observed=(boreholes, np.log([310, 220, 180])),
    noise=0.1,
    name="sand",
)
print(f"{len(sand.modes)} terms keep {sand.variance_fraction:.1%} of the variance")
print("std of log T at a borehole and in a corner:", sand.at([(700, 250), (0, 600)]).std().round(2))

silt = cf.lognormal(25, 12, name="silt")
materials = {"sand": cf.exp(sand), "silt": cf.Anisotropic(silt, 0.3 * silt)}

well = cf.Well((700, 250), -800, radius=0.15)
problem = cf.Diffusion(
    mesh,
    materials,
    wells=[well],
    dirichlet={"lake": 25},
    robin={"river": (cf.loguniform(0.5, 10, name="bed"), 20)},
)
result = cf.adapt(problem, rtol=0.03, order=2)
head = result.solution
print(head, result.estimate, sep="\n")

river = head.quantity(cf.Flux("river"))
balance = river + head.quantity(cf.Flux("lake"))
print(f"into the river: {river.mean():.0f} ± {river.std():.0f} m³/day")
print("5% and 95% quantiles:", river.quantile([0.05, 0.95]).round())
print(f"the river loses water with probability {1 - river.probability_above(0):.2f}")
print(f"lake and river together: {balance.mean():.1f} ± {balance.std():.1f} m³/day")

sobol = river.sobol(by="field")
for name, share in zip(sobol.names, sobol.total, strict=True):
    print(f"{name}: {share:.2f}")

goal = cf.PointValue(well.x)
focused = cf.adapt(problem, goal=goal, tol=0.01, order=2)
in_well = focused.solution.quantity(goal)
print(f"head in the well: {in_well.mean():.2f} ± {in_well.std():.2f} m")
print(f"below 16 m with probability {1 - in_well.probability_above(16):.2f}")

tracks = head.track((100, 520), porosity=0.25 * 20)
reaches_well = np.linalg.norm(tracks.exits - well.x, axis=1) < 1
print(f"{reaches_well.mean():.0%} of the particles reach the well")
years = tracks.times[reaches_well] / 365
print("5%, 50% and 95% quantiles of their years:", np.quantile(years, [0.05, 0.5, 0.95]).round())

head.plot().savefig("groundwater.png", dpi=80)
head.at(np.linspace((0, 250), (1000, 250), 201)).plot().savefig("groundwater-profile.png", dpi=80)
tracks.plot().savefig("groundwater-tracks.png", dpi=80)
head.write("groundwater.vtu")

assert result.converged and focused.converged
assert abs(balance.mean() - well.rate) < 1e-3
assert abs(in_well.mean() - head.at(well.x).mean()) < 0.02
assert Path("groundwater.vtu").exists()

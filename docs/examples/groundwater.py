"""Groundwater flow to a well field, with a lognormal transmissivity. Units are metres and days."""

from pathlib import Path

import numpy as np

import chaosfem as cf

mesh = cf.Mesh.read(Path(__file__).with_name("aquifer.msh"))
print(mesh)

log_mean, log_std = cf.lognormal_parameters(mean=250, std=100)
field = cf.karhunen_loeve(mesh, cf.Matern(log_std, length=500, nu=2.5), variance_fraction=0.95, mean=log_mean)
lens = cf.AffineField({"silt": np.log(0.1)}, [{"silt": 0.5}], cf.Normal())
print(f"{len(field.modes)} terms keep {field.variance_fraction:.1%} of the variance")

pumping = 600  # m³/day, from 40 m x 40 m
problem = cf.Diffusion(
    mesh,
    cf.exp(field + lens),
    source={"wells": -pumping / 40**2},
    dirichlet={"lake": 25, "river": 20},
)
result = cf.adapt(problem, rtol=0.03, order=2)
head = result.solution
print(head, result.estimate, sep="\n")

river, lake = head.quantity(cf.Flux("river")), head.quantity(cf.Flux("lake"))
print(f"into the river: {river.mean():.0f} ± {river.std():.0f} m³/day")
print("5% and 95% quantiles:", river.quantile([0.05, 0.95]).round())
print(f"the river loses water with probability {1 - river.probability_above(0):.2f}")
print(f"lake and river together: {lake.mean() + river.mean():.1f} m³/day")

sobol = river.sobol()
print("total Sobol indices:", sobol.total.round(3))

goal = cf.Average("wells")
focused = cf.adapt(problem, goal=goal, tol=0.005, order=2)
level = focused.solution.quantity(goal)
print(f"head at the wells: {level.mean():.3f} m, estimated error {focused.estimate.total:.3f} m")
print(f"std {level.std():.2f} m, below 19.5 m with probability {1 - level.probability_above(19.5):.2f}")

head.plot().savefig("groundwater.png", dpi=80)
head.write("groundwater.vtu")

assert result.converged and focused.converged
assert abs(lake.mean() + river.mean() + pumping) < 1e-3 * pumping
assert abs(river.mean() - 210) < 3 and abs(river.std() - 208) < 3
assert abs(river.probability_above(0) - 0.86) < 0.01
assert sobol.total[0] > 0.9
assert abs(level.mean() - 19.633) < 0.01
assert Path("groundwater.vtu").exists()

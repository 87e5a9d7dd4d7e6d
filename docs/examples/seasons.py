"""A pumping test, and a year of seasons in the same aquifer. Units are metres and days."""

import numpy as np

import chaosfem as cf

mesh = cf.Mesh.rectangle((0, 4000), (0, 3000), cells=(8, 6), cell_type="triangle")
transmissivity = cf.lognormal(400, 120, name="T")
storativity = cf.lognormal(2e-3, 6e-4, name="S")
site = (2500, 1500)

test = cf.Diffusion(
    mesh,
    transmissivity,
    dirichlet={"left": 25},
    wells=[cf.Well(site, cf.Series([0, 2], [-1200, 0]), radius=0.15)],
    storage=storativity,
    initial=25,
)

piezometer = cf.PointValue((2560, 1500))
times = np.append(np.geomspace(0.01, 2, 12), 2 + np.geomspace(0.01, 2, 8))
result = cf.adapt(test, times=times, goal=piezometer, accuracy=0.03, order=2)
drawdown = 25 - result.solution.quantity(piezometer)
shares = drawdown.sobol()
for k in (0, 5, 11, 19):
    spread = f"{drawdown.mean()[k]:.2f} ± {drawdown.std()[k]:.2f} m"
    print(f"day {times[k]:.2f}: {spread}, {shares.total[k, shares.names.index('S')]:.1f} of its variance from S")

months = 30 * np.arange(12)
rain = cf.Series(lambda t: 1 + 0.9 * np.cos(2 * np.pi * t / 360), before=1) * cf.lognormal(2e-4, 4e-5, name="rain")
demand = cf.Series(months, [0, 0, -200, -600, -1500, -2500, -3000, -2500, -1200, -300, 0, 0])
year = cf.Diffusion(
    mesh,
    transmissivity,
    source=rain,
    dirichlet={"left": 25},
    wells=[cf.Well(site, demand, radius=0.15)],
    storage=storativity,
    initial="steady",
)
lake = cf.Flux("left")
heads = cf.adapt(year, times=months + 30, goal=[piezometer, lake], accuracy=0.03, order=2).solution

to_lake = heads.quantity(lake)
stored = heads.quantity(cf.Storage())
for k in (1, 6, 9):
    print(
        f"day {heads.times[k]:3.0f}: to the lake {to_lake.mean()[k]:5.0f} ± {to_lake.std()[k]:3.0f} m³/d,",
        f"into storage {stored.mean()[k]:4.0f} m³/d",
    )

heads.quantity(piezometer).plot().savefig("seasons.png", dpi=80)
heads.at_time(210).plot()
heads.write("seasons.pvd")

assert result.converged
rained = 2e-4 * 4000 * 3000 * (1 + 0.9 * np.cos(2 * np.pi * 210 / 360))
assert abs((to_lake + stored).mean()[6] - (rained - 3000)) < 0.01

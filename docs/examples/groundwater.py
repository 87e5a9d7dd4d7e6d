"""Groundwater flow to a well, with a rough, measured conductivity. Units are metres and days."""

from pathlib import Path

import numpy as np

import chaosfem as cf

mesh = cf.Mesh.read(Path(__file__).with_name("aquifer.msh")).refined().refined()
print(mesh)

boreholes = [(150, 150), (700, 250), (800, 500)]
sand = cf.gaussian_field(
    mesh,
    cf.Exponential(std=0.8, length=150),
    mean=np.log(10),
    region="sand",
    observed=(boreholes, np.log([14, 10, 8])),
    noise=0.1,
    spacing=8,
    name="sand",
)
print("std of log k at a borehole and in a corner:", sand.at([(700, 250), (0, 600)]).std().round(1))

silt = cf.lognormal(1, 0.5, name="silt")
materials = {"sand": cf.exp(sand), "silt": cf.Anisotropic(silt, 0.3 * silt)}

well = cf.Well((700, 250), -800, radius=0.15)
problem = cf.Diffusion(
    mesh,
    cf.Unconfined(materials, bottom=0),
    wells=[well],
    dirichlet={"lake": 25},
    robin={"river": cf.River(cf.loguniform(0.5, 10, name="bed"), stage=20, bottom=19)},
)
head = cf.sample(problem, 1024)
print(head)

river = head.quantity(cf.Flux("river"))
balance = river + head.quantity(cf.Flux("lake"))
print(f"into the river: {river.mean():.0f} ± {river.std():.0f} m³/day")
print(f"the river loses water with probability {1 - river.probability_above(0):.1f}")
print(f"lake and river together: {balance.mean():.1f} ± {balance.std():.1f} m³/day")

farm = cf.PointValue((700, 150))
level = head.quantity(farm)
low, error = level.quantile(0.05), level.standard_error("quantile", 0.05)
print(f"at the farm: {level.mean():.1f} m, and below {low:.1f} m one time in twenty (error {error:.2f} m)")

shifts = cf.check(head, [cf.Flux("river"), farm]).quantity_shifts
print(f"a finer mesh moves the flow by {-shifts[0]:.0f} m³/day, and the head by {-shifts[1]:.2f} m")

sobol = cf.sample(problem, 512, outputs=cf.Flux("river"), sobol=True)[0].sobol()
for name, share in zip(sobol.names, sobol.total, strict=True):
    print(f"{name}: {share:.2f}")

zone = head.capture_zone(well, 10 * 365, porosity=0.25, samples=256)
print("within ten years, from upstream and from downstream:", zone.at([(100, 520), (900, 250)]).round(1))

tracks = head.track((100, 520), porosity=0.25, samples=256)
reaches_well = np.linalg.norm(tracks.exits - well.x, axis=1) < 1
print(f"{reaches_well.mean():.0%} of the particles reach the well")
years = tracks.times[reaches_well] / 365
print("5%, 50% and 95% quantiles, to five years:", 5 * np.round(np.quantile(years, [0.05, 0.5, 0.95]) / 5))

head.plot().savefig("groundwater.png", dpi=80)
zone.plot().savefig("groundwater-zone.png", dpi=80)
tracks.plot().savefig("groundwater-tracks.png", dpi=80)
head.write("groundwater.tif", cell_size=10, quantiles=[0.05, 0.95])
zone.write("groundwater-zone.tif", cell_size=10)

assert np.abs(balance.values - well.rate).max() < 1e-6
assert abs(shifts[1]) < 0.1 * level.std()
assert Path("groundwater.tif").exists()

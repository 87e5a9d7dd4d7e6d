"""Heat in a bracket of two uncertain materials. Units are metres, watts and kelvin."""

from pathlib import Path

import chaosfem as cf

mesh = cf.Mesh.read(Path(__file__).with_name("bracket.msh"))
print(mesh)

conductivity = {
    "steel": cf.Parameter(cf.Uniform(35, 55), name="steel"),
    "aluminium": cf.Parameter(cf.Uniform(150, 210), name="aluminium"),
}

power = 8  # W, into 20 mm x 20 mm
bolts = cf.loguniform(1000, 4000, name="bolts")
pad = cf.lognormal(6000, 2000, name="pad")
convection = cf.lognormal(25, 8, name="convection")
air = cf.Parameter(cf.Normal(298, 4), name="air")
problem = cf.Diffusion(
    mesh,
    conductivity,
    dirichlet=None,
    neumann={"chip": power / 0.02**2},
    robin={"wall": (bolts, 293), "air": (convection, air)},
    contact={("aluminium", "steel"): pad},
)

first = cf.adapt(problem, accuracy=0.1, order=2, checkpoint="bracket.chaosfem")
print(f"{len(first.history)} steps", first.estimate)

result = cf.adapt(problem, accuracy=0.01, start="bracket.chaosfem", checkpoint="bracket.chaosfem")
print(f"{len(result.history)} steps", result.estimate)

temperature = cf.load("bracket.chaosfem")
chip = temperature.quantity(cf.Average(boundary="chip")) - 273.15
print(f"chip: {chip.mean():.1f} ± {chip.std():.1f} °C, above 50 °C with probability {chip.probability_above(50):.2f}")
sobol = chip.sobol()
for name, share in zip(sobol.names, sobol.total, strict=True):
    print(f"{name}: {share:.2f} of the variance")

flows = {name: temperature.quantity(cf.Flux(name)) for name in mesh.boundaries}
for name, flow in flows.items():
    print(f"out through {name}: {flow.mean():.2f} ± {flow.std():.2f} W")
through = result.solution.quantity(cf.Flux(("aluminium", "steel")))
print(f"through the pad: {through.mean():.1f} ± {through.std():.1f} W")

temperature.plot(plane=("y", 0.02)).savefig("heat.png", dpi=80)
temperature.write("heat.vtu")

paint = cf.Radiation(cf.Uniform(0.8, 0.95), air)
painted = cf.Diffusion(
    result.solution.mesh,
    conductivity,
    dirichlet=None,
    neumann={"chip": power / 0.02**2},
    robin={"wall": (bolts, 293), "air": [(convection, air), paint]},
    contact={("aluminium", "steel"): pad},
)
cooler = cf.sample(painted, 64, outputs=cf.Average(boundary="chip"), order=2)[0] - 273.15
gain = chip - cooler
print(f"paint cools the chip by {gain.mean():.1f} ± {gain.std():.1f} K")

capacity = {"steel": 3.6e6, "aluminium": 2.4e6}  # J/(m³ K)
switched = cf.Diffusion(
    mesh,
    conductivity,
    dirichlet=None,
    neumann={"chip": cf.Series([0, 600], [power / 0.02**2, 0], before=0)},
    robin={"wall": (bolts, 293), "air": (convection, air)},
    contact={("aluminium", "steel"): pad},
    storage=capacity,
    initial="steady",
)
on_chip = cf.Average(boundary="chip")
warming = cf.adapt(switched, times=[10, 100, 600, 900], accuracy=0.05, goal=on_chip, order=2).solution
for time, value in zip(warming.times, warming.quantity(on_chip) - 273.15, strict=True):
    print(f"{time:3.0f} s: {value.mean():.1f} ± {value.std():.1f} °C")

assert warming.quantity(on_chip).mean().max() - 273.15 < chip.mean()
assert result.converged and len(result.history) > len(first.history)
assert (temperature.modes == result.solution.modes).all()
assert abs(flows["wall"].mean() + flows["air"].mean() - power) < 1e-3 * power

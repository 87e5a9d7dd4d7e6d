"""Heat in a bracket of two uncertain materials. Units are metres, watts and kelvin."""

from pathlib import Path

import chaosfem as cf

mesh = cf.Mesh.read(Path(__file__).with_name("bracket.msh"))
print(mesh)

conductivity = cf.AffineField(0, [{"steel": 1}, {"aluminium": 1}], [cf.Uniform(35, 55), cf.Uniform(150, 210)])
air = cf.AffineField(0, [1], cf.Normal(298, 4))

power = 8  # W, into 20 mm x 20 mm
problem = cf.Diffusion(
    mesh,
    conductivity,
    neumann={"chip": power / 0.02**2},
    robin={"wall": (2000, 293), "air": (25, air)},
)

first = cf.adapt(problem, rtol=0.15, order=2, checkpoint="bracket.chaosfem")
print(f"{len(first.history)} steps", first.estimate)

result = cf.adapt(problem, rtol=0.05, start="bracket.chaosfem", checkpoint="bracket.chaosfem")
print(f"{len(result.history)} steps", result.estimate)

temperature = cf.load("bracket.chaosfem")
chip = temperature.at([0.06, 0.02, 0.02])
print(f"chip: {chip.mean():.1f} ± {chip.std():.1f} K, above 320 K with probability {chip.probability_above(320):.2f}")
print("Sobol indices of steel, aluminium, air:", chip.sobol().total.round(3))

flows = {name: temperature.quantity(cf.Flux(name)) for name in mesh.boundaries}
for name, flow in flows.items():
    print(f"out through {name}: {flow.mean():.2f} ± {flow.std():.2f} W")

temperature.plot().savefig("heat.png", dpi=80)
temperature.write("heat.vtu")

assert result.converged and len(result.history) > len(first.history)
assert (temperature.modes == result.solution.modes).all()
assert abs(flows["wall"].mean() + flows["air"].mean() - power) < 1e-3 * power
assert abs(chip.mean() - 315.9) < 0.2 and abs(chip.std() - 2.3) < 0.1

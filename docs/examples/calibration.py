"""A pumping test; then heads in a rough aquifer, a forecast and a new piezometer. See docs/tutorials/calibration.md."""

import numpy as np
from scipy.special import exp1

import chaosfem as cf

random = np.random.default_rng(0)
days = np.geomspace(0.002, 1, 12)
theis = -800 / (4 * np.pi * 450) * exp1(30**2 * 2e-4 / (4 * 450 * days))
record = cf.Observed(cf.PointValue((30, 0)), theis + 0.02 * random.normal(size=12), noise=0.02, time=days)


def ring(x):
    return 2 * np.pi * x[0]


test = cf.Diffusion(
    cf.Mesh.grid(np.geomspace(0.1, 1e5, 41), [0, 1]),
    ring * cf.loguniform(10, 1e4, name="T"),
    storage=ring * cf.loguniform(1e-6, 1e-2, name="S"),
    initial=0,
    neumann={"left": -800},
    dirichlet={"right": 0},
)
fitted = cf.calibrate(test, record, order=2)
for name, draws in fitted.inputs.items():
    low, high = draws.quantile([0.05, 0.95])
    print(f"{name}: most probably {fitted.best.inputs[name].mean():.3g}, and {low:.3g} to {high:.3g} in 90% of draws")
fitted.plot_fit().savefig("calibration-fit.png", dpi=80)

mesh = cf.Mesh.rectangle((0, 2000), (0, 1200), cells=(40, 24))
log_t = cf.gaussian_field(mesh, cf.Exponential(std=1, length=400), mean=np.log(450), name="log T")
site = {"source": cf.lognormal(5e-4, 2e-4, name="recharge"), "dirichlet": {"left": 14, "right": 10}}
aquifer = cf.Diffusion(mesh, cf.exp(log_t), **site)
prior = cf.sample(aquifer, 1024)

truth = cf.sample(aquifer, 8, seed=1)
piezometers = [(x, y) for x in (300, 800, 1300, 1700) for y in (200, 600, 1000)]
river = cf.Flux("right")
observations = [
    cf.Observed(cf.PointValue(x), truth.at(x).values[0] + random.normal(0, 0.03), 0.03) for x in piezometers
]
observations.append(cf.Observed(river, truth.quantity(river).values[0] + random.normal(0, 100), 100))

posterior = cf.calibrate(aquifer, observations)
print("converged:", posterior.converged)
posterior.plot_inputs("log T").savefig("calibration.png", dpi=80)

pumped = cf.Diffusion(mesh, cf.exp(log_t), wells=[cf.Well((1050, 400), -800, radius=0.2)], **site)


def drawdown(ensemble):
    wetland = (1050, 650)
    return ensemble.at(wetland) - ensemble.with_problem(pumped).at(wetland)


before, after = drawdown(prior), drawdown(posterior)
print(f"before: {before.mean():.2f} ± {before.std():.2f} m, after: {after.mean():.2f} ± {after.std():.2f} m")
print(f"in truth: {drawdown(truth).values[0]:.2f} m")

resting = cf.data_worth(after, posterior, noise=0.03)
pumping = cf.data_worth(after, posterior.with_problem(pumped), noise=0.03)
print(f"the best piezometer removes {resting.max():.0%} of the variance at rest, and {pumping.max():.0%} in a trial")
pumping.plot().savefig("calibration-worth.png", dpi=80)

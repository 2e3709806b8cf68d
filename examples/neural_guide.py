"""A bridge from one well to the other. It may cross at any time, which no linear guide can express.

In one dimension a lattice can, and the library would choose it. A learned guide also serves where no lattice fits.
"""

import math

import torch
from common import arguments
from matplotlib.figure import Figure

import torchbffg as bffg

args = arguments(__doc__, iterations=1500)
LENGTH, STEPS, SIGMA, NOISE = 4.0, 80, 0.7, 0.1
graph = bffg.Graph.chain([0, LENGTH], y=[math.nan, 1.0])


def drift(t, x):
    return 3 * x * (1 - x**2)


def bridge(correction=None, guide="linearised"):
    sde = bffg.Diffusion(drift, SIGMA, steps=STEPS, correction=correction)
    return bffg.Model(-1.0, sde, bffg.LinearGaussian(covariance=NOISE**2), guide=guide)


def by_quadrature():
    x, h = torch.linspace(-2.5, 2.5, 1001, dtype=torch.float64), LENGTH / STEPS
    step = torch.distributions.Normal((x + h * drift(0, x))[:, None], SIGMA * h**0.5).log_prob(x).exp() * (x[1] - x[0])
    return float(
        (
            torch.linalg.matrix_power(step, STEPS)[300]
            @ torch.distributions.Normal(x, NOISE).log_prob(x.new_ones(())).exp()
        ).log()
    )


linear = bridge()
neural = bridge(bffg.NeuralGuide(1, hidden=(20, 20)).double())
neural.linearisation = linear.freeze(graph).linearisation  # the same linear guide, found once
optimiser = torch.optim.Adam(neural.parameters(), 0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.iterations)
for _ in range(args.iterations):
    optimiser.zero_grad()
    (-neural(graph).elbo(128)).backward()
    torch.nn.utils.clip_grad_norm_(neural.parameters(), 1.0)
    optimiser.step()
    schedule.step()

exact, results = by_quadrature(), {}
figure = Figure(figsize=(12, 3.5), layout="constrained")
with torch.no_grad():
    models = {"linearised": linear, "neural": neural, "lattice": bridge(guide="lattice")}
    for axis, (name, model) in zip(figure.subplots(1, 3, sharey=True), models.items()):
        draw = model(graph).draw(100_000)
        weights = (draw.log_weight - exact).exp()
        fraction = float(weights.mean() ** 2 / weights.square().mean())
        results[name] = fraction, float(weights.mean().log()) + exact, float(weights.std()) / len(weights) ** 0.5
        print("{}: effective sample fraction {:.3f}, log-likelihood {:.3f} ± {:.3f}".format(name, *results[name]))
        axis.plot(draw.times[0], draw.paths[:40, 0, :, 0].T, linewidth=0.6)
        axis.set(title=f"{name} guide: effective fraction {fraction:.3f}", xlabel="time")
print(f"quadrature: {exact:.3f}")
figure.savefig(args.out / "neural_guide.png")

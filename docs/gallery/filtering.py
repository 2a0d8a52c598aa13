import matplotlib.pyplot as plt
import numpy as np

import pkvn

# A hidden path between two wells, and a poor reading of it once in each unit of time
random, dt, path = np.random.default_rng(4), 0.01, [1.0]
for _ in range(3000):
    path.append(path[-1] + (path[-1] - path[-1] ** 3) * dt + 0.6 * np.sqrt(dt) * random.normal())
readings = {time: path[100 * time] + 0.4 * random.normal() for time in range(1, 30)}

case = {
    "model": {"equations": ["dx = (x - x^3) dt + 0.6 dW"]},
    "initial": {"mean": [1.0], "sigma": 0.3},
    "grid": {"points": 160, "order": 8, "bounds": [-2.6, 2.6]},
    "time": {"step": 0.02, "end": 30},
}
times, densities = np.arange(301) / 10, []
with pkvn.Simulation(case) as simulation:
    for time in times:
        simulation.advance(time)
        if time in readings:
            simulation.observe("x", readings[time], sigma=0.4)
        densities.append(simulation.marginal("x"))
    x = simulation.axis("x")

figure, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
figure.colorbar(axes.pcolormesh(times, x, np.transpose(densities), cmap="Blues"), label="density, given the past")
axes.plot(dt * np.arange(len(path)), path, "k", linewidth=0.5, label="hidden path")
axes.plot(list(readings), list(readings.values()), "o", color="tab:orange", markersize=4, label="readings")
axes.set(xlabel="t", ylabel="x")
axes.legend(ncols=2, loc="lower left")
figure.savefig("filtering.png", dpi=110)

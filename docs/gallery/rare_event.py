import matplotlib.pyplot as plt
import numpy as np

import pkvn

levels = np.linspace(0.4, 1.5, 12)
case = {
    "model": {"equations": ["x'' = -sin(x) - 0.2 x'"]},
    "initial": {"mean": [0.0, 0.5], "sigma": 0.15},
    "time": {"end": 1.5},
    "regions": {f"over_{index}": f"x > {level}" for index, level in enumerate(levels)},
}
grid, paths = pkvn.run(case, accuracy=1e-4), pkvn.sample(case)

figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
axes.errorbar(levels, list(grid["regions"].values()), list(grid["region_errors"].values()), fmt=".-", label="grid")
sampled = [share or np.nan for share in paths["regions"].values()]
axes.plot(levels, sampled, "o", fillstyle="none", markersize=8, label=f"{paths['samples']:,} trajectories")
axes.set(xlabel="angle", ylabel="probability of a larger one", yscale="log")
axes.legend()
figure.savefig("rare_event.png", dpi=110)

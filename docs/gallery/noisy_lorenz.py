import matplotlib.pyplot as plt

import pkvn

case = {
    "model": {"equations": ["x' = 10 (y - x)", "y' = x (28 - z) - y", "z' = x y - 8/3 z"], "noise": 4},
    "initial": {"mean": [1, 1, 25], "sigma": 2},
    "time": {"end": 2.5},
}
pkvn.run(case, accuracy=0.05, out="runs/lorenz", overwrite=True)
result = pkvn.load("runs/lorenz")

figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, snapshot in zip(panels, (1, 2, 4)):
    x, z = (result.snapshot_axes[name][snapshot] for name in "xz")
    axes.pcolormesh(x, z, result.marginal("x", "z")[snapshot].T, shading="gouraud", cmap="magma")
    axes.set(title=f"t = {result.snapshot_time[snapshot]:g}", xlabel="x")
panels[0].set(ylabel="z")
figure.savefig("noisy_lorenz.png", dpi=110)

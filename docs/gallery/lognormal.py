import matplotlib.pyplot as plt

import pkvn

rate = {"kind": "lognormal", "median": 1.0, "sigma": 0.25}
case = {
    "model": {"equations": ["n' = r n (1 - n)", "r' = 0"]},
    "initial": {"mean": [0.1], "sigma": 0.015, "distributions": {"r": rate}},
    "time": {"end": 2.5},
}
pkvn.run(case, accuracy=0.02, out="runs/grid", overwrite=True)
pkvn.sample(case, out="runs/paths", overwrite=True)
grid, paths = pkvn.load("runs/grid"), pkvn.load("runs/paths")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(paths.quantile_time, paths.quantile("n", [0.05, 0.5, 0.95]), color="tab:orange")
left.plot(grid.quantile_time, grid.quantile("n", [0.05, 0.5, 0.95]), "o", color="tab:blue")
left.set(xlabel="t", ylabel="n: 5%, median and 95%")
right.plot(grid.axes["n"], grid.marginal("n")[-1], label="grid")
right.fill_between(paths.axes["n"], paths.marginal("n")[-1], step="mid", color="tab:orange", label="trajectories")
right.set(xlabel="n", ylabel="density at the end")
right.legend()
figure.savefig("lognormal.png", dpi=110)

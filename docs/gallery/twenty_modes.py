import matplotlib.pyplot as plt
import numpy as np

import pkvn

pkvn.run(pkvn.read_case("ns-20", {"solver.engine": "stencil"}), out="runs/twenty", overwrite=True)
result = pkvn.load("runs/twenty")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for row, shift in ((0, -0.15), (-1, 0.15)):
    modes = np.arange(1, 21) + shift
    left.errorbar(modes, result.mean[row], result.std[row], fmt=".", label=f"t = {result.time[row]:g}")
left.set(xlabel="mode", ylabel="mean and standard deviation", xticks=[1, 5, 10, 15, 20])
left.legend()

a, mean, std = result.axes["a19"], result.mean[-1, 18], result.std[-1, 18]
right.semilogy(a, result.marginal("a19")[-1], label="pkvn")
right.semilogy(a, np.exp(-(((a - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi)), "--", label="a Gaussian")
right.set(xlabel="a19", ylabel="density at the end", ylim=(1e-3, None))
right.legend()
figure.savefig("twenty_modes.png", dpi=110)

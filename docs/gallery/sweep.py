import matplotlib.pyplot as plt
import numpy as np

import pkvn

case = {
    "model": {"equations": ["x'' = x - x^3 - gamma x'"]},
    "initial": {"mean": [1.0, -1.0], "sigma": 0.1},
    "time": {"end": 2.5},
    "regions": {"crossed": "x < 0"},
}
dampings = np.linspace(0.1, 1.0, 7)
runs = [pkvn.run(pkvn.read_case(case, {"model.parameters": {"gamma": gamma}}), accuracy=0.02) for gamma in dampings]
assert all(run["status"] == "complete" for run in runs)

figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
axes.plot(dampings, [run["regions"]["crossed"] for run in runs], "o-")
axes.set(xlabel="damping", ylabel="probability of having crossed the barrier")
figure.savefig("sweep.png", dpi=110)

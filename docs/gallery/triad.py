import pkvn

case = pkvn.read_case("ns-triad", {"grid.points": 64, "time.end": 1.0, "output.every": 10})
pkvn.run(case, out="runs/triad", overwrite=True)
pkvn.load("runs/triad").plot(axes=["a1", "a2"])["evolution"].savefig("triad.png", dpi=110)

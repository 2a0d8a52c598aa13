pkvn study scaling ns-4 --set time.end=0.2 --ranks 1 2 --out runs/scaling
cp runs/scaling/scaling.png .

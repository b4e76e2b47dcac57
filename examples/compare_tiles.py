"""Five tiles on one pixel and lens, from moonlight to an overcast day: python examples/compare_tiles.py [METHOD]."""

import sys

import camsim
import solvers

names = ["bayer", "rgbw", "rccb", "rgbir-2x2", "rgbir-4x4"]
cameras = {name: camsim.Camera.load(f"sheet-{name}") for name in names}
found = solvers.compare(
    cameras, lux=[0.1, 1, 10, 100, 1000], time=0.005, method=sys.argv[1] if sys.argv[1:] else "auto"
)
print("Wrote", *found.save("out/tiles"))

for name, facts in found.cameras.items():
    rows = [row for row in found.rows if row["camera"] == name]
    day = {key: round(rows[-1][key], 2) for key in ("delta_e", "mtf50", "false_colour", "ir_leak")}
    print(name, "PSNR", [round(row["psnr"], 1) for row in rows], f"SNR 10 at {facts['lux_at_snr10']:.3g} lux", day)

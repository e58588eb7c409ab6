"""Redraws estimate.png from a simulated run: python docs/images/draw.py"""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import imhse
from imhse.report import plot_outputs

model = imhse.load_model("batch").with_changes({"gamma": [0.7, 0.9], "a": [0.09, 0.11]}, {"y": "5%"})
run = imhse.simulate(model, every=0.5, duration=26, seed=1)
result = imhse.estimate(model, run.log)

figure, (sensor, *states) = plt.subplots(1, 3, figsize=(10.5, 3.1), layout="constrained")
plot_outputs(result, axes=sensor)
sensor.set_ylabel("respiration rate")
result.plot(["X", "S"], truth=run.truth, axes=states)
titles = "One sensor, ± 5% (simulated)", "Biomass, never measured", "Substrate, never measured"
for panel, title in zip((sensor, *states), titles, strict=True):
    panel.set_title(title, loc="left", fontsize=11, fontweight="bold")
    if panel.get_legend():
        panel.legend(loc="upper left", frameon=False, fontsize=9)

picture = io.BytesIO()
figure.savefig(picture, dpi=150)
Image.open(picture).convert("RGB").quantize(128).save(Path(__file__).with_name("estimate.png"), optimize=True)

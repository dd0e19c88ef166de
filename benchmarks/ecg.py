"""The picture in the README and the tutorial: PyWavelets' ECG, recovered from 320 random sums of its samples."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pywt
from common import error_db, in_db

import jaxsbl

ecg = pywt.data.ecg() / 100
rng = np.random.default_rng(0)
sensor = rng.choice([-1.0, 1.0], (320, 1024)) / 32
y = sensor @ ecg + 0.01 * rng.standard_normal(320)
basis = np.asarray(jaxsbl.operators.Wavelet(1024, "sym4").to_dense())

recovered = basis @ jaxsbl.sbl(sensor @ basis, y).mean
draws = jaxsbl.sample(jax.random.key(0), sensor @ basis, y, draws=200)
low, high = np.quantile(draws @ basis.T, [0.05, 0.95], axis=0)
print(f"NMSE {in_db(error_db(recovered, ecg))} dB; the band covers {np.mean((low <= ecg) & (ecg <= high)):.0%}")

figure, (whole, detail) = plt.subplots(1, 2, figsize=(10, 2.8), width_ratios=[2, 1], layout="constrained")
for ax in whole, detail:
    ax.plot(ecg, "k", linewidth=0.7, label="true signal", zorder=3)
    ax.plot(recovered, "C1", linewidth=1.3, label="recovered")
    ax.fill_between(np.arange(1024), low, high, color="C1", alpha=0.3, linewidth=0, label="90% band")
    ax.set(xlabel="sample", yticks=[])
whole.set(title="An ECG of 1024 samples, from 320 noisy readings", xlim=(0, 1024))
whole.legend(frameon=False, loc=(0.22, 0.55))
detail.set(title="Between two beats", xlim=(540, 830), ylim=(ecg[540:830].min() - 0.15, ecg[540:830].max() + 0.15))
figure.savefig(Path(__file__).parent.parent / "docs" / "figures" / "ecg.png", dpi=110)

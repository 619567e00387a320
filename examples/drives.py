"""Fit the measured coupled electric drives, whose speed sensor is blind to sign.

Get DATAUNIF.csv (Wigren and Schoukens, 2017) from nonlinearbenchmark.org.
Usage: python examples/drives.py path/to/DATAUNIF.csv
"""

import sys

import numpy as np

import lqoid


def main(path):
    for u, y in [("u11", "z11"), ("u12", "z12")]:
        records = lqoid.read_data(path, u=u, y=y, fs=50)
        model = lqoid.QuadBTEstimator(r=4).fit(records.isel(time=slice(400)))

        # The input is simulated from the first sample, and the last 90 outputs are compared.
        errors = (model.predict(records) - records["y"]).isel(time=slice(410, None))
        print(f"{u} -> {y}: {model.rom_}")
        print(f"  poles in rad/s: {model.rom_.poles.round(2)}")
        print(f"  test RMSE: {float(np.sqrt((errors**2).mean())):.4f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])

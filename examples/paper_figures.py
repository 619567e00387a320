"""Draw the four figures of the QuadBT paper, with the refined fit beside its algorithm.

Get iss.mat from github.com/SLICOT/Benchmark-ModelReduction. Give its path, or put it in the
folder named by LQOID_DATA. The paper's 800 nodes make 4.2 GB of samples; --nodes 200 is quick.
The figures go to paper-figures.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from iss import TIMES, paper_input, read_arguments

import lqoid
from lqoid.metrics import h2_error

BT = {"label": "balanced truncation", "color": "C1", "linewidth": 2.5, "alpha": 0.6}
FITS = {
    None: {"label": "QuadBT, as in the paper", "color": "C3", "marker": "x", "linewidth": 1},
    "auto": {"label": "QuadBT, refined", "color": "C0", "marker": ".", "linewidth": 1},
}


def fit_both(system, n_nodes, r):
    data = lqoid.sample_time(system, np.logspace(-1, 2, n_nodes))
    return {refine: lqoid.QuadBTEstimator(r, refine=refine).fit(data) for refine in FITS}


def main(system, n_nodes, r):
    layout = [["values", "output"], ["values", "error"], ["nodes", "order"], ["nodes", "order"]]
    figure, ax = plt.subplot_mosaic(layout, figsize=(12, 8), layout="constrained")
    counts = [n_nodes * eighths // 8 for eighths in (2, 3, 4, 6, 8)]
    orders = np.unique(np.linspace(r / 3, 2 * r, 26).round().astype(int))
    index = np.arange(1, r + 1)

    truncated, y = system.balanced_truncation(r), system.simulate(paper_input, TIMES)
    values = system.hankel_singular_values()
    ax["values"].semilogy(index, values[:r] / values[0], "ko", mfc="none", label="full model")
    ax["output"].plot(TIMES, y, color="0.75", linewidth=4, label="full model")
    ax["output"].plot(TIMES, truncated.simulate(paper_input, TIMES), **BT)
    ax["error"].plot(TIMES, abs(truncated.simulate(paper_input, TIMES) - y), **BT)
    ax["nodes"].semilogy(counts, [h2_error(system, truncated)] * len(counts), **BT)
    errors = [h2_error(system, system.balanced_truncation(order)) for order in orders]
    ax["order"].semilogy(orders, errors, **BT)

    by_nodes = {refine: [] for refine in FITS}
    for count in counts:
        fits = fit_both(system, count, r)
        for refine, fit in fits.items():
            by_nodes[refine].append(h2_error(system, fit))
    print(f"H2 error at order {r}, from {n_nodes} nodes a side")
    print(f"{BT['label']:26}{h2_error(system, truncated):.4e}")
    for refine, fit in fits.items():
        style, values = FITS[refine], fit.hankel_singular_values_[:r]
        predicted = fit.predict(paper_input, TIMES)
        ax["values"].plot(index[: len(values)], values / values[0], **style)
        ax["output"].plot(TIMES, predicted, **{**style, "marker": ""})
        ax["error"].plot(TIMES, abs(predicted - y), **{**style, "marker": ""})
        ax["nodes"].plot(counts, by_nodes[refine], **style)
        ax["order"].plot(orders, [h2_error(system, fit.with_order(k)) for k in orders], **style)
        print(f"{style['label']:26}{by_nodes[refine][-1]:.4e}")

    ax["values"].set(
        title="1. Hankel singular values", xlabel="index", ylabel=r"$\sigma_i / \sigma_1$"
    )
    ax["values"].legend()
    ax["output"].set(title="2. Response to the paper's input", ylabel="output")
    ax["error"].set(xlabel="time [s]", ylabel="absolute error")
    ax["nodes"].set(title=f"3. Error at order {r}", xlabel="nodes a side", ylabel="$H_2$ error")
    ax["order"].set(title=f"4. Error with {n_nodes} nodes", xlabel="order", ylabel="$H_2$ error")
    figure.legend(*ax["output"].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig("paper-figures.png")
    print("Wrote paper-figures.png")


if __name__ == "__main__":
    main(*read_arguments(__doc__, nodes=800))

"""Four ways to describe the alcohol and malic acid content of 178 Italian wines.

This repeats appendix D of Besançon et al., "Distributions.jl" (J. Stat. Softw. 98, 2021). The data
is that of Aeberhard, Coomans and de Vel from the UCI repository, as shipped with scikit-learn.

Run: python examples/wine_mixture.py [--plot wine.png]
"""

import argparse

import numpy as np
from sklearn.datasets import load_wine

from batjax import distributions as dist
from batjax.fitting import fit_mixture, fit_mle, kde

# Malic acid starts at 0.74 g/l; the paper fits a log-normal to the excess over this.
ACID_OFFSET = 0.73


def fit_models(alcohol, acid):
    """Each model's title, the data that it describes, and the fitted distribution."""
    logged = np.column_stack([alcohol, np.log(acid)])
    shifted = np.column_stack([alcohol, acid - ACID_OFFSET])
    product = dist.Product([dist.Normal(), dist.LogNormal()])
    return {
        "Bivariate normal": (logged, fit_mle(dist.MvNormal, logged)),
        "Kernel density estimate": (logged, kde(logged)),
        "Normal times log-normal": (shifted, fit_mle(product, shifted)),
        "Mixture of three normals": (logged, fit_mixture(dist.MvNormal, logged, ncomponents=3)),
    }


def plot(models, cultivars, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7.5), layout="constrained")
    for axes, (title, (x, d)) in zip(figure.subplots(2, 2).flat, models.items(), strict=True):
        grid = np.meshgrid(*np.linspace(x.min(axis=0) - 0.3, x.max(axis=0) + 0.3, 150).T)
        density = d.pdf(np.stack(grid, axis=-1))
        axes.contour(
            *grid, density, density.max() * np.linspace(0.1, 0.9, 5), colors="0.4", linewidths=0.8
        )
        for cultivar, marker in enumerate("o^s"):
            axes.scatter(*x[cultivars == cultivar].T, s=12, marker=marker, label=cultivar + 1)
        acid = f"malic acid - {ACID_OFFSET}" if isinstance(d, dist.Product) else "log malic acid"
        axes.set(title=title, xlabel="alcohol (%)", ylabel=acid)
    figure.axes[0].legend(title="cultivar")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", metavar="FILE", help="draw the four fits into this file")
    path = parser.parse_args().plot

    wine = load_wine()
    alcohol, acid = wine.data[:, :2].T
    models = fit_models(alcohol, acid)
    for title, (x, d) in models.items():
        # The Jacobian of the logarithm puts all likelihoods in the same units.
        jacobian = 0 if isinstance(d, dist.Product) else -np.log(acid).sum()
        print(f"{title}: log-likelihood {d.loglikelihood(x) + jacobian:.2f}\n    {d}")

    x, mixture = models["Mixture of three normals"]
    assigned = mixture.responsibilities(x).argmax(axis=1)
    print(
        f"\nEM took {len(mixture.objective) - 1} steps. Wines of each cultivar in each component:"
    )
    for cultivar in range(3):
        print(f"    {cultivar + 1}: {np.bincount(assigned[wine.target == cultivar], minlength=3)}")
    if path:
        plot(models, wine.target, path)


if __name__ == "__main__":
    main()

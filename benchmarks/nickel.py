"""Replay the measured nickel borylation table: how often is one of the best ligands named?

The data are from Stevens et al., Organometallics 41 (2022), under CC BY 4.0, as published in the
repository beef-broccoli/ochem-data. The published rates are those of the bandit of Wang et al.,
Nature 626 (2024).
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.runner import Job, Options, Table, command

CHECKPOINTS, PUBLISHED = [50, 75, 100], [0.54, 0.68, 0.76]
# A yield of exactly 50% passes, and yields have two decimals.
SPEC = ptr.Above(49.995)
_INITIAL, _REFIT_EVERY, _BEST = 6, 12, 3


def read_yields(path: Path) -> pd.DataFrame:
    """Ligands by substrates."""
    return pd.read_csv(path).pivot(index="ligand_name", columns="electrophile_id", values="yield")


def plain_loop(yields: pd.DataFrame, stops: list[int], seed: int, device: str) -> Iterator[str]:
    """An ordinary BoTorch loop on one-hot inputs. It names a ligand at each stop."""
    torch.manual_seed(seed)
    table = torch.tensor(yields.to_numpy(), device=device)
    ligands, substrates = (torch.eye(size).to(table) for size in table.shape)
    environment, split = ptr.Environment(substrates), len(ligands)
    starts = [part[torch.randperm(len(part))[:_INITIAL]] for part in (ligands, substrates)]
    train_X, kernel, likelihood = torch.cat(starts, dim=-1), _kernel(*table.shape), None
    while True:
        train_Y = ((train_X[:, :split] @ table) * train_X[:, split:]).sum(dim=-1, keepdim=True)
        model = SingleTaskGP(train_X, train_Y, covar_module=kernel, likelihood=likelihood)
        likelihood = model.likelihood
        if (len(train_X) - _INITIAL) % _REFIT_EVERY == 0:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(likelihood, model))
        acqf = ptr.PTRUpperConfidenceBound(model, environment, SPEC)
        if len(train_X) in stops:
            yield yields.index[int(ptr.recommend(acqf.measure, choices=ligands).x.argmax())]
        if len(train_X) == stops[-1]:
            return
        row, _ = ptr.optimize_two_stage(acqf, choices=ligands, X_avoid=train_X)
        train_X = torch.cat([train_X, row])


def _kernel(n_ligands: int, n_substrates: int) -> Kernel:
    """An effect of the ligand, one of the substrate, and their interaction."""
    columns = torch.arange(n_ligands + n_substrates)
    terms = []
    for active in (columns[:n_ligands], columns[n_ligands:], columns):
        same = RBFKernel(active_dims=active).requires_grad_(False)
        same.lengthscale = 0.1
        terms.append(ScaleKernel(same, outputscale_prior=LogNormalPrior(-1.0, 1.0)))
    return terms[0] + terms[1] + terms[2]


def as_a_study(yields: pd.DataFrame, stops: list[int], seed: int, device: str) -> Iterator[str]:
    """The same question, with every default."""
    design, environment = {"ligand": yields.index}, {"substrate": yields.columns}
    study = ptr.Study(design, environment, {"yield": SPEC}, seed=seed, device=device)
    for budget in stops:
        study.optimize(
            lambda run: yields.at[run["ligand"], run["substrate"]], budget, progress=False
        )
        yield str(study.recommend().design["ligand"])


METHODS = {"BoTorch loop": plain_loop, "Study": as_a_study}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    yields, stops = read_yields(options.data), [9] if options.quick else CHECKPOINTS
    best = SPEC.passes(yields).sum(axis=1).nlargest(_BEST, keep="all").index
    names = METHODS[job.method](yields, stops, job.seed, options.device)
    return {"runs": stops, "found": [float(name in best) for name in names]}


def show(results: pd.DataFrame, folder: Path) -> None:
    rates = results.groupby(["method", "runs"])["found"].agg(display.mean_and_error, 2).unstack()
    rates.loc["Published"] = pd.Series(PUBLISHED, CHECKPOINTS)
    rates["seeds"] = results.groupby("method")["seed"].nunique().astype(str)
    display.print_table("Share of seeds that name one of the three best ligands", rates)


PAIRS = [("Nickel", "BoTorch loop", 50), ("Nickel", "Study", 100)]
main = command(Table("nickel", PAIRS, run, show), data="the file nib-etoh.csv")

if __name__ == "__main__":
    main()

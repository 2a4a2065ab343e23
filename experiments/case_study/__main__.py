"""Regenerate the figures and numbers of docs/paper.md: `python -m experiments.case_study`."""

import importlib
from pathlib import Path

import click
import jax
from matplotlib.figure import Figure

STUDIES = ("aliasing", "distribution", "family", "bounds", "mimo", "consistency")
FIGURES = Path(__file__).parents[2] / "docs" / "figures"


@click.command()
@click.argument("studies", nargs=-1, type=click.Choice(STUDIES))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=FIGURES)
def main(studies, out):
    """Run the named STUDIES, or all of them, and write a figure for each."""
    jax.config.update("jax_enable_x64", True)
    out.mkdir(parents=True, exist_ok=True)
    for name in studies or STUDIES:
        click.echo(f"\n{name}")
        figure = Figure(figsize=(9, 3.1), layout="constrained")
        for line in importlib.import_module(f"{__package__}.{name}").report(figure):
            click.echo(f"  {line}")
        figure.savefig(out / f"paper-{name}.png", dpi=90)


if __name__ == "__main__":
    main()

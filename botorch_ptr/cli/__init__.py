"""The command line. Commands import their work when they run, so that help answers at once."""

import click


@click.group()
@click.version_option(package_name="botorch-ptr")
def main() -> None:
    """Find designs that meet a spec under conditions nobody controls."""


@main.command()
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def demo(seed: int) -> None:
    """Solve both tasks on an epidemic simulator, and show the truth beside each answer."""
    from botorch_ptr.cli.demo import run_demo

    run_demo(seed)

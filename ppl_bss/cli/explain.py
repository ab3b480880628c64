"""`ppl-bss explain`: what the engine does with each site of a model."""

from typing import Annotated

import typer

from ppl_bss.cli._common import Json, print_json
from ppl_bss.cli._model_options import Assignments, ModelName, PlateNesting, open_model


def explain(
    model: ModelName,
    assignments: Assignments = None,
    sample: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="A site for the particles to carry.")
    ] = None,
    integrate: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="A site to integrate out by preference.")
    ] = None,
    max_plate_nesting: PlateNesting = 0,
    json: Json = False,
) -> None:
    """Say whether each site of a model is sampled or integrated out, and why."""
    from ppl_bss.inference import SMC

    opened = open_model(model, assignments)
    smc = SMC(opened, None, 4, max_plate_nesting, sample=sample or (), integrate=integrate or (), seed=0)
    explanation = smc.explain(*(opened.example_arguments() if hasattr(opened, "example_arguments") else ()))
    if json:
        sites = {name: fate._asdict() for name, fate in explanation.sites.items()}
        print_json({"sites": sites, "kalman_filters": explanation.filters, "backend": explanation.backend})
    else:
        print(explanation)

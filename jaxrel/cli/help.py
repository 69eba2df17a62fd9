"""`--help`, with a command's flags in groups."""

from typing import TYPE_CHECKING

from typer.core import TyperCommand

from .models import Structure
from .options import Output
from .reading import Reading
from .running import Resuming, Running

if TYPE_CHECKING:
    from typer._click import Context, HelpFormatter

GROUPS = {
    "Data": {*Reading.__annotations__, "by"},
    "Model": {*Structure.__dataclass_fields__, "model", "covariates", "effect", "pool", "prior"},
    "Output": {*Output.__annotations__, "report", "save"},
    "Running": {*Running.__annotations__, *Resuming.__annotations__, "seed", "starts", "tol", "max_steps", "help"},
}


class Grouped(TyperCommand):
    def format_options(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        sections: dict[str, list] = {name: [] for name in ("Arguments", "Options", *GROUPS)}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                group = next((name for name, members in GROUPS.items() if parameter.name in members), "Options")
                sections["Arguments" if parameter.param_type_name == "argument" else group].append(record)
        for name, records in sections.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)

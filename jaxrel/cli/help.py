"""What every command does: `--help` with its flags in groups, and an early start on its compiled code."""

from typing import TYPE_CHECKING, Any

from typer.core import TyperCommand

from .models import Structure
from .options import Output
from .parsing import PlainValues
from .reading import Reading
from .running import Resuming, Running, loading_early

if TYPE_CHECKING:
    from typer._click import Context

GROUPS = {
    "Data": {*Reading.__annotations__, "by"},
    "Model": {*Structure.__annotations__, "model", "covariates"},
    "Output": {*Output.__annotations__, "report", "save"},
    "Running": {*Running.__annotations__, *Resuming.__annotations__, "seed", "starts", "tol", "max_steps", "help"},
}


class Grouped(PlainValues, TyperCommand):
    def invoke(self, ctx: "Context") -> object:
        flags = ctx.params
        if not flags.keys() & {"files", "file", "saved"}:
            return super().invoke(ctx)
        forms = [flags.get(name) for name in ("model", "interval", *Structure.__annotations__) if name != "fix"]
        with loading_early(repr((self.name, forms, [bool(flags.get(name)) for name in ("report", "by")]))):
            return super().invoke(ctx)

    def format_options(self, ctx: "Context", formatter: Any) -> None:
        sections: dict[str, list] = {name: [] for name in ("Arguments", "Options", *GROUPS)}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                group = next((name for name, members in GROUPS.items() if parameter.name in members), "Options")
                sections["Arguments" if parameter.param_type_name == "argument" else group].append(record)
        for name, records in sections.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)

"""The help of `fit`, with its many flags in groups."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Everyday": "formula target features by estimator use out verbose as_json help",
    "Rows and columns": "where categorical absorb weights weight_kind missing intercept",
    "Outliers": "cutoff efficiency guard",
    "Standard errors": "cluster_errors no_cluster_errors serial_errors lags bootstrap small_sample",
    "What to minimise": "q quantile tau trim_low lambdas squares constraint l1 l2 linf",
    "Effort and proof": "method gap time_limit seed",
    "Where it runs": "ray threads checkpoint cache",
    "Reading files": "table_version sheet encoding delimiter decimal date_format",
}
_REST = "The mixed-integer models"
_EXAMPLES = [
    "lqs-scale fit diamonds.csv --formula 'log(price) ~ log(carat) + cut'",
    "lqs-scale fit sales.parquet --by shop --out shops.parquet",
    "lqs-scale fit s3://bucket/trips/ --target fare --out model.json",
]


class GroupedHelp(TyperCommand):
    """A command whose help has examples, and its flags under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the examples, and then each group. Flags that no group names come last."""
        # The name of the parameter behind --help differs between versions of typer.
        named = {"help" if "--help" in p.opts else p.name: p for p in self.get_params(ctx)}
        records = {name: parameter.get_help_record(ctx) for name, parameter in named.items()}
        records = {name: record for name, record in records.items() if record}
        groups = {"Arguments": [name for name in records if named[name].param_type_name == "argument"]}
        groups |= {title: [*names.split()] for title, names in _GROUPS.items()}
        groups[_REST] = [name for name in records if not any(name in names for names in groups.values())]
        with formatter.section("Examples"):
            formatter.write("".join(f"  {example}\n" for example in _EXAMPLES))
        for title, names in groups.items():
            with formatter.section(title):
                formatter.write_dl([records[name] for name in names])

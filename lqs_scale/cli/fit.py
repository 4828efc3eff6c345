"""The `fit` command."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from lqs_scale.cli.spelling import command, parsed_columns, parsed_list, parsed_placeholders
from lqs_scale.cli.terminal import (
    Data,
    DateFormat,
    Decimal,
    Delimiter,
    Encoding,
    Ray,
    Sheet,
    TableVersion,
    Threads,
    Where,
    as_flags,
    reporting_control,
    say,
)
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import FORMULATIONS, METHODS, SOLVERS, Options, RunOptions, reading_options
from lqs_scale.estimators.registry import ESTIMATORS

if TYPE_CHECKING:
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.model.record import FitRecord

_LIST_FLAGS: dict[str, type] = {
    "features": str,
    "categorical": str,
    "formulations": str,
    "clusters": int,
    "lambdas": float,
    "squares": float,
}
"""The type of each one's entries."""


def _one_of(names: Iterable[str]) -> Any:
    return Option(help=", ".join(names) + ".")


def fit(
    data: Data,
    formula: Annotated[str | None, Option(help="Such as 'log(price) ~ log(carat) + cut'.")] = None,
    target: Annotated[str | None, Option(help="Default: y, else the last column of numbers.")] = None,
    features: Annotated[
        list[str] | None, Option(help="A,B,... Default: the other numeric and boolean columns.")
    ] = None,
    by: Annotated[list[str] | None, Option(help="A,B,... Fit each group of rows with the same keys.")] = None,
    categorical: Annotated[list[str] | None, Option(help="A,B,... to use as categories even if numeric.")] = None,
    absorb: Annotated[
        list[str] | None, Option(help="A,B,... or A:B: factors with an effect for each of any number of levels.")
    ] = None,
    weights: Annotated[str | None, Option(help="A column that says how much each row counts.")] = None,
    weight_kind: Annotated[
        str | None, Option(help="frequency, relative or precision. Default: frequency if all are whole.")
    ] = None,
    missing: Annotated[
        list[str] | None, Option(help="VALUE or COL=VALUE that stands for a missing one. May be repeated.")
    ] = None,
    intercept: Annotated[bool, Option(help="Fit an intercept.")] = True,
    q: Annotated[float | None, Option("--q", help="The rank of the residual. Default: (n + p + 1) // 2.")] = None,
    quantile: Annotated[float | None, Option(help="Set q to ceil(quantile * n).")] = None,
    estimator: Annotated[
        str | None, Option(help=f"{', '.join(ESTIMATORS)}. Default: lqs; mm with absorbed factors.")
    ] = None,
    tau: Annotated[
        list[str] | None, Option(help="quantile: which one of the response, or several as 0.1,0.5,0.9. Default: 0.5.")
    ] = None,
    trim_low: Annotated[float, Option(help="trimmed-absolute: the share of smallest residuals to ignore.")] = 0.0,
    lambdas: Annotated[list[str] | None, Option(help="Your own weights on the sorted absolute residuals.")] = None,
    squares: Annotated[list[str] | None, Option(help="Your own weights on the sorted squared residuals.")] = None,
    constraint: Annotated[list[str] | None, Option(help="Such as 'x1 + 2*x2 <= 1'. May be repeated.")] = None,
    l1: Annotated[float | None, Option(help="Limit the sum of the slopes' sizes.")] = None,
    l2: Annotated[float | None, Option(help="Limit the slopes' Euclidean length.")] = None,
    linf: Annotated[float | None, Option(help="Limit every slope's size.")] = None,
    method: Annotated[str | None, Option(help=f"{', '.join(METHODS)}. Default: auto; search with --by.")] = None,
    formulations: Annotated[list[str] | None, Option(help=f"A,B,... of {', '.join(FORMULATIONS)}.")] = None,
    clusters: Annotated[list[str] | None, Option(help="Cluster counts. Default: 50,100,200.")] = None,
    solver: Annotated[str, _one_of(SOLVERS)] = "auto",
    node_limit: Annotated[int | None, Option(help="Branch-and-bound nodes per MIP.")] = None,
    box: Annotated[float | None, Option(help="Half-width of the MIPs' coefficient box, in working units.")] = None,
    warm_start: Annotated[bool, Option(help="Start the MIPs from the robust search.")] = True,
    polish: Annotated[bool, Option(help="Polish every candidate.")] = True,
    valid_inequality: Annotated[bool, Option(help="k-sum: add its valid inequality.")] = True,
    gap: Annotated[float | None, Option(help="Prove that no fit is better by more than this share.")] = None,
    cutoff: Annotated[float, Option(help="Rows beyond this many scales are outliers.")] = 2.5,
    efficiency: Annotated[float, Option(help="Of the MM or Huber estimate on Gaussian noise.")] = 0.95,
    guard: Annotated[bool, Option(help="Keep a second population from dragging the MM estimate.")] = True,
    cluster_errors: Annotated[
        list[str] | None, Option(help="A or A,B: columns within whose values errors are correlated.")
    ] = None,
    no_cluster_errors: Annotated[
        bool, Option("--no-cluster-errors", help="With absorbed factors: take the rows to be independent.")
    ] = False,
    serial_errors: Annotated[
        str | None, Option(metavar="TIME", help="A column of numbers or dates along which errors are correlated.")
    ] = None,
    lags: Annotated[int | None, Option(help="Of serial errors. Default: 1.3 times the root of the periods.")] = None,
    bootstrap: Annotated[int | None, Option(help="Take the errors from so many draws, of rows or clusters.")] = None,
    small_sample: Annotated[bool, Option(help="Correct the errors for leverage. Off, MM's are lmrob's.")] = True,
    use: Annotated[
        str | None, Option(help="lqs, refit or mm: the fit that the model then predicts and flags rows with.")
    ] = None,
    time_limit: Annotated[float | None, Option(help="Seconds, after which the best fit so far is returned.")] = None,
    seed: Annotated[int, Option(help="The same data and seed give the same fit.")] = 0,
    ray: Ray = "auto",
    threads: Threads = None,
    checkpoint: Annotated[str | None, Option(help="A folder to save progress in, and to resume from.")] = None,
    cache: Annotated[
        str | None, Option(help="Where each machine keeps what it fetches from a store, or off. Default: TMPDIR.")
    ] = None,
    where: Where = None,
    table_version: TableVersion = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
    out: Annotated[str | None, Option(help="Write the model file here; with --by, a Parquet file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the model file instead of the summary.")] = False,
    verbose: Annotated[bool, Option("--verbose", help="Also print every candidate and the corrected bound.")] = False,
) -> None:
    """Fit a regression that minimises the q-th smallest absolute residual. A list flag may be repeated."""
    settings = {
        name: value
        for name, value in locals().items()
        if name not in ("data", "by", "constraint", "out", "as_json", "verbose")
    }
    for name, kind in _LIST_FLAGS.items():
        if texts := settings.pop(name):
            settings[name] = parsed_list(name, texts, kind)
    for name in ("absorb", "cluster_errors"):
        settings[name] = parsed_columns(name, settings[name])
    taus = parsed_list("tau", tau, float) if tau else [None]
    settings["tau"] = taus[0] if len(taus) == 1 else taus
    if settings.pop("no_cluster_errors"):
        if cluster_errors:
            raise InputError("give --cluster-errors or --no-cluster-errors, not both")
        settings["cluster_errors"] = False
    settings["missing"] = missing and parsed_placeholders(missing)

    with reporting_control(time_limit) as control, control.catching_interrupt():
        from lqs_scale.api.fits import run_fit
        from lqs_scale.api.quantile_result import QuantileFits
        from lqs_scale.data.storage.paths import check_destination, locate, write_text
        from lqs_scale.report.quantiles import advised_fit
        from lqs_scale.report.text import of_quantiles, summary

        options = Options.of(**settings | {"constraints": constraint or (), "method": method or "auto"})
        if out is not None:
            check_destination(locate(out), inputs=[locate(path).path for path in data])
        if not by:
            result = run_fit(data, options, control)
        else:
            from lqs_scale.api.group_fits import run_group_fits

            fits = run_group_fits(data, parsed_list("by", by, str), options, method, control)
    if by:
        _deliver_groups(fits, out, as_json)
        return
    if result.stopped:
        say(f"warning: stopped early ({result.stopped}); this is the best fit found so far")
    # Printed first, so that a long fit is not lost if the file then cannot be written.
    try:
        if as_json:
            typer.echo(result.to_json(), nl=False)
        elif isinstance(result, QuantileFits):
            typer.echo(of_quantiles(result, _next_command(advised_fit(result), data, out, options.run)))
        else:
            typer.echo(summary(result, verbose, _next_command(result, data, out, options.run), as_flags))
    finally:
        if out is not None:
            write_text(locate(out), result.to_json())


def _deliver_groups(fits: "GroupFits", out: str | None, as_json: bool) -> None:
    from lqs_scale.data.grouping import groups_file
    from lqs_scale.data.storage.paths import locate
    from lqs_scale.model.groups import FAILED, NOT_REACHED

    statuses = set(fits.table["status"].to_pylist())
    if statuses == {NOT_REACHED}:
        raise InputError(f"no group was fitted, and nothing was written: each was {fits.table['error'][0].as_py()}")
    is_short = NOT_REACHED in statuses or statuses == {FAILED}
    keeps_the_old = out is not None and is_short and groups_file.is_whole(locate(out))
    if out is not None:
        location = locate(out)
        aside = f"{location.path.removesuffix('.parquet')}.partial.parquet"
        groups_file.write(fits.table, replace(location, path=aside) if keeps_the_old else location)
    if as_json:
        from lqs_scale.data.tables import python_rows

        typer.echo(json.dumps(python_rows(fits.table.drop_columns("model_json")), indent=2, default=str))
    else:
        typer.echo(fits.summary())
    kept = f"{out!r} holds a whole result and stays as it was, so this one is in {aside!r}" if keeps_the_old else ""
    if statuses == {FAILED}:
        causes = ["no group could be fitted", f"in the first, {fits.table['error'][0].as_py()}", kept]
        raise InputError("; ".join(filter(None, causes)))
    if keeps_the_old:
        raise InputError(f"the run was cut short; {kept}. Run again with more time, or rename that file")
    if out is None and not as_json:
        say("note: to keep each group's fit, give --out a Parquet file")


def _next_command(result: "FitRecord", data: list[str], model: str | None, run: RunOptions) -> str:
    from lqs_scale.report.wording import next_settings

    where = {} if run.ray == "auto" else {"ray": run.ray}
    if settings := next_settings(result):
        threads = {} if run.threads is None else {"threads": run.threads}
        return command(["fit", *data], settings | where | threads)
    given = result.advice.options if result.advice else None
    return command(["score", model or "MODEL", *data], {"out": "scored"} | reading_options(given) | where)
